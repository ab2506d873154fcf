# shellcheck shell=bash
# A scratch folder and a private X server, both gone when the script ends.

scratch=$(mktemp -d)
x_server=''
trap '[ -z "$x_server" ] || kill "$x_server" 2>/dev/null || true; rm -rf "$scratch"' EXIT

# start_x_server SECONDS: starts a server that lives no longer than that, and points DISPLAY to it.
start_x_server() {
    local number
    mkfifo "$scratch/display"
    # Without MIT-SHM every driver sends its pictures down the connection, where the witness sees them.
    timeout "$1" Xvfb -displayfd 1 -noreset -nolisten tcp -extension MIT-SHM -screen 0 1280x1024x24 \
        >"$scratch/display" 2>"$scratch/x.log" </dev/null &
    x_server=$!
    read -r number <"$scratch/display" || die "Xvfb did not start: $(cat "$scratch/x.log")"
    export DISPLAY=:$number
}
