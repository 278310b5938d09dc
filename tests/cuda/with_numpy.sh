#!/usr/bin/env bash
# with_numpy.sh SCRIPT [ARGUMENT...]: runs it with a Python that has NumPy. 77 means skipped.
set -euo pipefail

# Debian's NumPy belongs to /usr/bin/python3, which need not come first on the path.
for python in python3 /usr/bin/python3; do
  if "$python" -c 'import numpy' 2>/dev/null; then exec "$python" -B "$@"; fi
done
echo "Skipped: no python3 has NumPy"
exit 77
