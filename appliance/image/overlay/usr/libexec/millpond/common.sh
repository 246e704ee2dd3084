# shellcheck shell=bash disable=SC2034 # The scripts that source this use its variables.
# What the image's scripts share.
shopt -s nullglob

state=/run/appliance
data=/var/cache/millpond

# The Ethernet ports.
ports() {
    local port
    for port in /sys/class/net/br0/brif/*; do
        echo "${port##*/}"
    done
}

# setting FILE NAME: prints the value that `millpond check` reports for NAME.
setting() {
    millpond check --file-only --config "$1" | sed -n "s/^  $2  *//p"
}

lan_of() {
    setting "$1" viewers | sed -E 's/^on //; s/( in |, RTSP ).*//; s/, /\n/g'
}

is_running() {
    systemctl --quiet is-active millpond.service
}

# report_update STATE WORDS: tells the settings page and the console how an update is going.
report_update() {
    mkdir -p $state
    printf '%s\n%s\n' "$1" "$2" >$state/update.new
    mv $state/update{.new,}
    echo "$2"
}
