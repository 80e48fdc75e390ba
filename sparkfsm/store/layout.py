"""The names in a workspace's folder."""

from sparkfsm.plan import STAGE_NAMED

MANIFEST = "sparkfsm.json"
SUMMARY = "summary.json"
REPORT = "report.html"
LOG = "spark.log"
MODELS = "sparse"
EARLIER_MODELS = "sparse.earlier"
CUT_FRAMES = "cut_frames"
RESERVED = {MANIFEST, SUMMARY, REPORT, LOG, MODELS, EARLIER_MODELS, CUT_FRAMES, "tables", "stages"}

# The files that are ours by their names alone. Results are not among them: users edit those, so a ledger lists them.
OWN_NAMES = "|".join(
    [
        r"sparkfsm\.json|spark\.log|\.lock",
        r"\.writers/[0-9a-f]{32}_\d+_[^/]*",
        rf"stages/({'|'.join(STAGE_NAMED)})\.json",
        r"tables/\w+/\.?part-\d+-[0-9a-f-]{36}([-.]c\d+)?\.\w+\.parquet(\.crc)?",
        r"tables/\w+/_delta_log/\.?(\d{20}\.(json|crc|checkpoint[.\d]*parquet)|_last_checkpoint)(\.crc)?",
        r"tables/\w+/\.[0-9a-f]{32}\.part",  # what a killed task was writing
    ]
)
