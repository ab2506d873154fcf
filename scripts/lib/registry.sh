# shellcheck shell=bash
# Unpacks the Vulkan registry that crates/generator pins into $VKREPLAY_LAB. Only the generator and its tests read it.

need_registry() (
    pin=$ROOT/crates/generator/registry.txt
    registry=$VKREPLAY_LAB/registry/vk-$(sed -n 's/^vulkan-object==\([^ ]*\).*/\1/p' "$pin").xml
    [ ! -f "$registry" ] || return 0
    need pip3=python3-pip unzip=unzip
    say "unpacking the Vulkan registry into $VKREPLAY_LAB"
    mkdir -p "${registry%/*}"
    downloads=$(mktemp -d "$registry.XXXXXX")
    trap 'rm -rf "$downloads"' EXIT
    pip3 download --quiet --disable-pip-version-check --no-deps --only-binary :all: --require-hashes -r "$pin" -d "$downloads"
    unzip -qj "$downloads"/*.whl vulkan_object/vk.xml -d "$downloads"
    mv "$downloads/vk.xml" "$registry"
)
