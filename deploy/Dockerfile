# The image for Kubernetes. From the top of the project:  docker build -f deploy/Dockerfile -t sparkfsm:0.1.0 .
FROM debian:bookworm-slim

RUN apt-get update -qq \
    && apt-get install -y -qq --no-install-recommends openjdk-17-jre-headless python3-venv procps tini libcholmod3 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /opt/sparkfsm/source/
COPY sparkfsm /opt/sparkfsm/source/sparkfsm
ENV PATH=/opt/sparkfsm/bin:/usr/sbin:/usr/bin:/sbin:/bin
ENV SPARK_HOME=/opt/sparkfsm/lib/python3.11/site-packages/pyspark
# CHOLMOD's Python package is compiled here, and the tools for that are then removed.
RUN apt-get update -qq \
    && apt-get install -y -qq --no-install-recommends g++ python3-dev libsuitesparse-dev \
    && python3 -m venv /opt/sparkfsm && pip install -q --no-cache-dir '/opt/sparkfsm/source[cholmod]' \
    && apt-get purge -y -qq --auto-remove g++ python3-dev libsuitesparse-dev \
    && rm -rf /var/lib/apt/lists/* \
    && python -c 'import sksparse.cholmod'

# Pods download nothing and compile little: the jars join Spark's own, and the demo leaves its kernels.
RUN SPARKFSM_JARS=$SPARK_HOME/jars sparkfsm jars --s3 \
    && SPARKFSM_CACHE=/opt/sparkfsm/share/sparkfsm sparkfsm demo /tmp/demo --dense \
    && chmod -R a+rX /opt/sparkfsm/share \
    && rm -rf /tmp/demo

COPY jobs /opt/sparkfsm/jobs
COPY conf /opt/sparkfsm/conf
COPY deploy/entrypoint.sh /opt/sparkfsm/
RUN useradd --uid 185 --create-home spark
USER 185
WORKDIR /home/spark
ENTRYPOINT ["tini", "-s", "--", "/opt/sparkfsm/entrypoint.sh"]
