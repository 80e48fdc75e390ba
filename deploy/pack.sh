#!/usr/bin/env bash
# Packs sparkfsm for machines that have neither Python nor Java 17. Needs the network, Java, and micromamba, mamba or conda.
#   deploy/pack.sh FOLDER [--s3]
# FOLDER/environment is for the machine that submits; environment.tar and jars.tar are for the cluster.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "${1:?expected: deploy/pack.sh FOLDER [--s3]}"
out=$(cd "$1" && pwd)
environment=$out/environment
shift

# A venv would not do: it borrows the standard library from a Python that the other machines may lack.
conda=$(command -v micromamba mamba conda | head -1) || true
if [ ! -d "$environment" ]; then
    "${conda:?micromamba, mamba or conda is needed}" create -q -y -p "$environment" \
        --override-channels -c conda-forge python=3.11 pip 'scikit-sparse>=0.4.16,<0.5'
fi
# Spark 4 needs Java 17, which the hosts of a YARN cluster often lack.
if [ ! -x "$environment/lib/jvm/bin/java" ]; then
    "${conda:?micromamba, mamba or conda is needed}" install -q -y -p "$environment" \
        --override-channels -c conda-forge openjdk=17
fi
"$environment/bin/python" -m pip install -q --root-user-action ignore "$project"
"$environment/bin/python" -c 'import sksparse.cholmod' ||
    { echo "$environment has no CHOLMOD. Delete that folder, and pack again." >&2; exit 1; }

unset SPARK_HOME PYTHONPATH PYSPARK_PYTHON
spark_jars=$(echo "$environment"/lib/python3.11/site-packages/pyspark/jars)
IFS=, read -ra jars <<<"$("$environment/bin/sparkfsm" jars "$@")"
for jar in "${jars[@]}"; do
    [ -e "$spark_jars/${jar##*/}" ] || cp "$jar" "$spark_jars"
done

# The demo checks the environment, and leaves the compiled kernels in it.
demo=$(mktemp -d)
trap 'rm -rf "$demo"' EXIT
SPARKFSM_CACHE=$environment/share/sparkfsm "$environment/bin/sparkfsm" demo "$demo/work" --dense >/dev/null
chmod -R a+rX "$environment/share/sparkfsm"

tar -cf "$out/jars.tar" -C "$spark_jars" .
# YARN visits each file once on every host, and these are nearly half of them.
unused=(pyspark/jars {pandas,scipy,numba,pyarrow}/{,'*/'}tests include site-packages/{pip,setuptools})
unused+=(./share/{man,terminfo,zoneinfo} ./lib/{tcl,tk}'*' ./lib/jvm/{jmods,man,lib/src.zip})
tar -cf "$out/environment.tar" -C "$environment" --mode=a+rX "${unused[@]/#/--exclude=}" .
echo "Packed into $out"
