#!/bin/sh
# Adds MagLoc, where it is now, to this user's application menu.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
menu="${XDG_DATA_HOME:-$HOME/.local/share}/applications"
mkdir -p "$menu"
{
    grep -v -e '^Exec=' -e '^Icon=' "$here/magloc.desktop"
    printf 'Exec="%s/magloc" %%F\nIcon=%s/magloc.png\n' "$here" "$here"
} > "$menu/magloc.desktop"
echo "MagLoc is in the application menu. To remove it, delete $menu/magloc.desktop"
