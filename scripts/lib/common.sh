# shellcheck shell=bash
# Paths and messages that every script shares.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
export VKREPLAY_LAB=${VKREPLAY_LAB:-${XDG_CACHE_HOME:-$HOME/.cache}/vkreplay/lab}
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$ROOT/target}

# rustup's tools are on the PATH of login shells only.
if ! command -v cargo >/dev/null && [ -x "${CARGO_HOME:-$HOME/.cargo}/bin/cargo" ]; then
    PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
fi

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }

die() {
    say "$@"
    exit 2
}

# Prints the comment that opens the running script.
usage() { sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"; }

# Runs cargo on this workspace from any folder.
cargo_here() { (cd "$ROOT" && cargo "$@"); }
