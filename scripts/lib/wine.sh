# shellcheck shell=bash
# Unpacks Debian 13's Wine and DXVK into $VKREPLAY_LAB/wine, as a part for need_lab. It runs 32-bit programs through WoW64.
#
#   bin/       wine and wineserver, for the PATH     usr/      Wine's own tree
#   env        the variables that it runs with       drive_c/  Windows' files with DXVK among them, which all runs share
#   prefix/    a prefix without those: each run takes a copy, and so has a server and a registry of its own
# shellcheck disable=SC2153,SC2154 # common.sh sets $ROOT, and need_lab $downloads

# Wine's package does this when it is installed: it takes zlib for one of its own only if the header says so.
adopt_zlib() { # MINGW_ARCHITECTURE FOLDER
    cp "$downloads/root/usr/$1-w64-mingw32/lib/zlib1.dll" "$2"
    printf 'Wine builtin DLL' | dd of="$2/zlib1.dll" bs=32 seek=2 conv=sync,notrunc status=none
}

# launcher FILE COMMAND...: writes a script that runs a command, whose path starts from the script's folder.
launcher() {
    # shellcheck disable=SC2016 # the script expands these
    printf '#!/bin/sh\nexec "${0%%/*}"/%s "$@"\n' "${*:2}" >"$1"
    chmod +x "$1"
}

# make_prefix FOLDER: makes the prefix of the Wine in FOLDER, and leaves no process running.
make_prefix() (
    local variables
    mapfile -t variables <"$1/env"
    export "${variables[@]}" WINEPREFIX=$1/prefix HOME=$downloads PATH=$1/bin:$PATH
    export LD_LIBRARY_PATH=$VKREPLAY_LAB/lib
    # With TMPDIR set, Debian's server aborts.
    unset DISPLAY WAYLAND_DISPLAY TMPDIR
    # Xvfb gives these extensions a refresh rate of zero, by which the first present would divide.
    printf '%s\n' REGEDIT4 '[HKEY_CURRENT_USER\Software\Wine\X11 Driver]' '"UseXRandR"="N"' '"UseXVidMode"="N"' \
        >"$downloads/x11.reg"
    trap '"$ROOT/scripts/lib/stop-wine"' EXIT
    timeout 600 wine reg import "$downloads/x11.reg" >"$downloads/wine.log" 2>&1 </dev/null ||
        die "Wine could not make its prefix: $(cat "$downloads/wine.log")"
    timeout 60 wineserver -w

    echo disable >"$WINEPREFIX/.update-timestamp"
    mv "$WINEPREFIX/drive_c" "$1/"
    ln -s "$1/drive_c" "$WINEPREFIX/"
    # The prefix starts as a second copy of Wine's libraries.
    hardlink --quiet --content "$1/drive_c" "$1/usr"
)

# install_dxvk FROM TO
install_dxvk() {
    local name
    for name in d3d9 d3d10core d3d11 dxgi; do mv -f "$1/$name.dll.so" "$2/$name.dll"; done
}

unpack_wine() {
    local home=$VKREPLAY_LAB/wine root=$downloads/root/usr
    # WoW64 needs only Windows' half of the 32-bit packages.
    release=trixie architecture=i386 extract libwine dxvk-wine32
    mv "$root"/lib/i386-linux-gnu/wine/i386-windows "$root/lib/dxvk/wine32" "$downloads/"
    release=trixie extract wine64 libwine wine libz-mingw-w64 dxvk-wine64
    adopt_from_debian_13 "$root"/lib/wine/wine*64 "$root"/lib/*/wine/x86_64-unix/*.so
    mv -T "$downloads/i386-windows" "$root/lib/x86_64-linux-gnu/wine/i386-windows"
    adopt_zlib x86_64 "$root"/lib/*/wine/x86_64-windows
    adopt_zlib i686 "$root"/lib/*/wine/i386-windows
    # The package's scripts name installed paths. With -p0 the server ends with its last program.
    launcher "$root/lib/wine/wineserver" wineserver64 -p0
    # Where the server looks for its tables when it is not installed.
    ln -s . "$root/share/wine/wine"

    rm -rf "$home"
    keep wine "$root"
    mkdir "$home/bin"
    launcher "$home/bin/wine" ../usr/lib/wine/wine64
    launcher "$home/bin/wineserver" ../usr/lib/wine/wineserver
    printf '%s\n' WINEDEBUG=-all DXVK_LOG_LEVEL=warn DXVK_LOG_PATH=none DXVK_STATE_CACHE=disable \
        'WINEDLLOVERRIDES=mscoree,mshtml,winedbg.exe,winemenubuilder.exe=;d3d9,d3d10core,d3d11,dxgi=n' >"$home/env"
    make_prefix "$home"
    install_dxvk "$home/usr/lib/dxvk/wine64" "$home/drive_c/windows/system32"
    install_dxvk "$downloads/wine32" "$home/drive_c/windows/syswow64"
}
