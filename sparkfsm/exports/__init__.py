"""The result in other tools' formats. Each streams: the driver never holds all points."""
