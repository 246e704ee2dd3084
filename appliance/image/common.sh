# shellcheck shell=bash disable=SC2034 # The scripts that source this use its variables.
# What the scripts that build and migrate disks share.

here=$(dirname "$0")
tools=$(realpath -m "$here/../../target/image/tools")
slot_mib=384

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# tool NAME ARGUMENT...: runs one of Debian 13's programs, with its own libraries.
tool() {
    local libraries=$tools/usr/lib/x86_64-linux-gnu
    "$libraries/ld-linux-x86-64.so.2" --library-path "$libraries" "$tools/usr/bin/$1" "${@:2}"
}

# write DISK OFFSET: copies standard input into a disk.
write() {
    dd of="$1" bs=1M seek="$2" oflag=seek_bytes iflag=fullblock conv=notrunc,fsync status=none
}
