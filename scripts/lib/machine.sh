# shellcheck shell=bash
# Keeps the machine's own Vulkan layers and settings away from a command, as tests/harness/src/machine.rs does for tests.

# hide_the_machine FOLDER: adds to the array `settings` what a command needs under `env -i`. Its home is made in FOLDER,
# and so is `share`, a stand-in for /usr/share.
hide_the_machine() {
    local name manifest empty=$ROOT/tests/harness/settings wanted=vulkan/explicit_layer.d/VkLayer_gfxreconstruct.json
    mkdir -p "$1/home" "$1/share/${wanted%/*}"
    [ ! -e "/usr/share/$wanted" ] || ln -s "/usr/share/$wanted" "$1/share/$wanted"
    settings+=("HOME=$1/home" "XDG_RUNTIME_DIR=$1" "XDG_CONFIG_DIRS=$empty" "DRIRC_CONFIGDIR=$empty")
    for name in $(compgen -e); do
        case $name in TERM | TMPDIR | RUST_* | VKREPLAY_* | TEST_* | WITNESS_*) settings=("$name=${!name}" "${settings[@]}") ;; esac
    done
    # The loader looks here whatever the environment says, but each manifest has to name a variable that switches it off.
    for manifest in {/etc,/usr/local/etc}/vulkan/implicit_layer.d/*.json; do
        [ -r "$manifest" ] || continue
        while read -r -d '' name; do
            settings+=("$name=1")
        done < <(grep -zoP '"disable_environment"\s*:\s*\{\s*"\K[^"]+' "$manifest")
    done
}
