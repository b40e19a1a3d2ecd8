#!/bin/sh
# Print the path of a Python 3.12 or later. Set PYTHON to choose one.
for candidate in "${PYTHON:-}" python3.13 python3.12 python3.14 python3 python \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python "$(uv python find '>=3.12' 2>/dev/null)"; do
    [ -n "$candidate" ] || continue
    "$candidate" -c 'import sys; sys.exit(1) if sys.version_info < (3, 12) else print(sys.executable)' 2>/dev/null && exit 0
done
echo "mortzoo needs Python 3.12 or later and found none. Install one, or set PYTHON=/path/to/python." >&2
exit 1
