# Sourced by the other scripts: makes .venv in the checkout and installs what is lacking.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
VENV="$ROOT/.venv"

# What Qt and OpenGL need on Debian and Ubuntu.
VIEWER_PACKAGES="libgl1 libegl1 libglx-mesa0 libgl1-mesa-dri libglib2.0-0 libdbus-1-3 libfontconfig1
    fonts-dejavu-core libx11-xcb1 libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0
    libxcb-keysyms1 libxcb-render-util0 libxcb-shape0 libxcb-xinerama0 libgssapi-krb5-2"
# A screen for the tests' windows, and the SIFT that ours is compared with.
TEST_PACKAGES="xvfb xauth libvlfeat-dev"

say() { printf '%s\n' "$*" >&2; }
fail() { say "Error: $*"; exit 1; }

has_display() { [ "$(uname)" != Linux ] || [ -n "${DISPLAY:-}${WAYLAND_DISPLAY:-}" ]; }

# Prints those of the packages that no installed one is or provides.
missing_packages() {
    local installed package
    installed=" $(dpkg-query -W -f '${db:Status-Status} ${Package} ${Provides}\n' | grep '^installed ' | tr ',\n' '  ') "
    for package in "$@"; do
        case "$installed" in *" $package "*) ;; *) printf '%s ' "$package" ;; esac
    done
}

# Fails if some are still missing afterwards, having said how to get them.
install_system_packages() {
    command -v apt-get >/dev/null && command -v dpkg-query >/dev/null || return 0
    local missing
    missing=$(missing_packages "$@")
    [ -n "$missing" ] || return 0
    if [ "$(id -u)" = 0 ]; then
        say "Installing system packages: $missing"
        apt-get update -qq >&2 || true
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >&2 && return 0
    fi
    say "Some system packages are missing. Install them with:"
    say "    sudo apt-get update && sudo apt-get install -y ${missing% }"
    return 1
}

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.13 python3.12 python3.11 python3.14; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            printf '%s' "$candidate"
            return
        fi
    done
    fail "Python 3.11 or later was not found. Install it, or name it: PYTHON=/path/to/python $0"
}

make_venv() {
    "$VENV/bin/python" -c 'import pip' 2>/dev/null && return
    local python
    python=$(find_python) || exit 1
    if ! "$python" -c 'import ensurepip' 2>/dev/null; then
        install_system_packages "$("$python" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')" || exit 1
    fi
    "$python" -m venv --clear "$VENV" || fail "$VENV could not be made."
}

install_organs() {
    "$VENV/bin/python" -I -c 'import napari_cfm_organs' 2>/dev/null ||
        "$VENV/bin/python" -m pip install --quiet --editable "$ROOT/organs" >&2 ||
        fail "The organs' package could not be installed. Check the network connection and run $0 again."
}

# Takes the extras, such as "app,test". Does nothing while the checkout's place and needs are unchanged.
install_project() {
    make_venv
    local stamp="$VENV/installed-$1" wanted
    wanted="$ROOT $(cksum <"$ROOT/pyproject.toml")"
    [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || return 0
    say "Installing napari-cfm into $VENV. The first time, this takes a few minutes."
    local compiling=--no-compile  # the tests use a small part of what is installed
    [ "$1" != app ] || compiling=--compile
    (cd "$ROOT" && "$VENV/bin/python" -m pip install --quiet "$compiling" --editable ".[$1]" >&2) ||
        fail "The installation did not finish. Check the network connection and run $0 again."
    printf '%s' "$wanted" >"$stamp"
}

# Runs a command on a screen of its own where that is possible, so that its windows disturb nobody.
on_spare_screen() {
    if command -v xvfb-run >/dev/null; then
        env -u WAYLAND_DISPLAY QT_QPA_PLATFORM=xcb xvfb-run --auto-servernum --server-args="-screen 0 1920x1200x24" "$@"
    elif has_display; then
        "$@"
    else
        fail "There is no display for the windows. Install xvfb and xauth."
    fi
}
