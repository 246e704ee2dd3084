# shellcheck shell=bash
# Sets up the bridges. br0 joins all Ethernet ports. Each VLAN that is cached has a bridge of its own,
# named after its number, which joins that VLAN on all ports.

units=/run/systemd/network
# What switches usually allow.
jumbo_mtu=9216
# What `millpond network` has last printed, and the numbers of the tagged VLANs in that.
plan='' vlans=()

# Prints br0 and the VLANs' bridges.
bridges() {
    local folder
    for folder in /sys/class/net/br*/bridge; do
        folder=${folder%/*}
        echo "${folder##*/}"
    done
}

# address_of BRIDGE
address_of() {
    ip -4 -oneline address show "$1" | sed -n '1s/.* inet \([^/]*\).*/\1/p'
}

# Makes new ports pass what a cable would: jumbo frames, and the frames that a bridge keeps to itself,
# such as those of 802.1X, LLDP and LACP. Linux never passes Ethernet's PAUSE frames.
open_ports() {
    local port mask most
    for port in $(ports); do
        read -r mask <"/sys/class/net/$port/brport/group_fwd_mask"
        [ "$mask" != 0xfffd ] || continue
        ip link set "$port" type bridge_slave group_fwd_mask 0xfffd
        most=$(ip -details link show "$port" | sed -n 's/.* maxmtu \([0-9]*\).*/\1/p')
        ip link set "$port" mtu $((most > 0 && most < jumbo_mtu ? most : jumbo_mtu)) 2>/dev/null
    done
}

# write_unit ID ADDRESS GATEWAY: tells systemd-networkd about one bridge.
write_unit() {
    local id=$1 address=$2 gateway=$3
    local metric=$((1024 + id))
    if [ "$id" != 0 ]; then
        sed "s/br0/br$id/" /etc/systemd/network/bridge.netdev >"$units/05-br$id.netdev"
    fi
    {
        printf '%s\n' "[Match]" "Name=br$id" "[Network]" ConfigureWithoutCarrier=yes
        if [ "$address" = dhcp ]; then echo DHCP=ipv4; else echo "Address=$address"; fi
        if [ "$id" = 0 ]; then
            echo IPv6AcceptRA=yes
            sed -n 's/^dns /DNS=/p; s/^time /NTP=/p' <<<"$plan"
        else
            printf '%s\n' LinkLocalAddressing=no IPv6AcceptRA=no
        fi
        [ -z "$gateway" ] || printf '%s\n' "[Route]" "Gateway=$gateway" "Metric=$metric"
        printf '%s\n' "[DHCPv4]" ClientIdentifier=mac UseHostname=no "RouteMetric=$metric"
        ! grep -q '^dns ' <<<"$plan" || echo UseDNS=no
        ! grep -q '^time ' <<<"$plan" || echo UseNTP=no
    } >"$units/05-br$id.network"
}

# apply_plan TEXT: takes up what `millpond network` has printed, unless it is in force already.
apply_plan() {
    local kind id address gateway bridge link
    [ "$1" != "$plan" ] || return 0
    plan=$1
    mapfile -t vlans < <(sed -n 's/^vlan \([1-9][0-9]*\) .*/\1/p' <<<"$plan")
    mkdir -p $units
    rm -f $units/05-br*
    while read -r kind id address gateway; do
        [ "$kind" != vlan ] || write_unit "$id" "$address" "$gateway"
    done <<<"$plan"
    for bridge in $(bridges); do
        [[ $bridge != br0 && ! -e $units/05-$bridge.netdev ]] || continue
        for link in /sys/class/net/vlan"${bridge#br}"p*; do
            ip link delete "${link##*/}"
        done
        ip link delete "$bridge"
    done
    networkctl reload
    # systemd-networkd goes on with that in the background.
    sleep 3
}

# Joins each port to each VLAN's bridge. The frames' priorities pass through unchanged.
join_vlans() {
    local id port index link priorities=(1:1 2:2 3:3 4:4 5:5 6:6 7:7)
    for id in "${vlans[@]}"; do
        [ -e "/sys/class/net/br$id" ] || continue
        for port in $(ports); do
            read -r index <"/sys/class/net/$port/ifindex"
            link=vlan${id}p$index
            [ -e "/sys/class/net/$link" ] && continue
            ip link add "$link" link "$port" type vlan id "$id" \
                ingress-qos-map "${priorities[@]}" egress-qos-map "${priorities[@]}"
            echo 1 >"/proc/sys/net/ipv6/conf/$link/disable_ipv6"
            ip link set "$link" master "br$id" up
            ip link set "$link" type bridge_slave group_fwd_mask 0xfffd
        done
    done
}

# The bridges must take jumbo frames, but what the box itself sends has to reach hosts that do not.
limit_own_packets() {
    local route bridge
    ip -4 route show | sed '/ mtu /d; s/ linkdown//' | while read -ra route; do
        ip -4 route change "${route[@]}" mtu 1500
    done
    for bridge in /proc/sys/net/ipv6/conf/br*; do
        echo 1500 >"$bridge/mtu"
    done
}

# The daemon connects to an origin with the mark that its viewer's packet had. This marks the packets
# of each bridge, and routes each mark by that bridge alone, so that no viewer gets into another VLAN.
separate_vlans() {
    local bridge mark table route marks='' tables
    for bridge in $(bridges); do
        [ ${#vlans[@]} -gt 0 ] || break
        mark=$((${bridge#br} + 1))
        table=$((10000 + mark))
        # systemd-networkd deletes the routes and rules that it does not know, except for the kernel's.
        ip -4 route replace unreachable default metric 65535 table $table protocol kernel
        ip -4 route show dev "$bridge" | sed 's/ linkdown//' | tac | while read -ra route; do
            ip -4 route replace "${route[@]}" dev "$bridge" table $table protocol kernel
        done
        if [ -z "$(ip -4 route show default dev "$bridge")" ]; then
            ip -4 route delete default dev "$bridge" table $table 2>/dev/null
        fi
        ip -4 rule add priority 2000 fwmark $mark/0xfff table $table protocol kernel 2>/dev/null
        marks+="-4 -A VLANS -i $bridge -j MARK --set-xmark $mark/0xfff"$'\n'
        [ "$bridge" != br0 ] || continue
        # The box has no IPv6 address in a VLAN, so it leaves those viewers to their origins.
        ip -6 rule add priority 2000 fwmark $mark/0xfff unreachable protocol kernel 2>/dev/null
        marks+="-6 -A VLANS -i $bridge -j MARK --set-xmark $mark/0xfff"$'\n'
    done
    for tables in iptables ip6tables; do
        $tables -t mangle -N VLANS 2>/dev/null && $tables -t mangle -A PREROUTING -j VLANS
        printf '*mangle\n:VLANS - [0:0]\n%sCOMMIT\n' "$marks" | $tables-restore --noflush
    done
}

# Prints the port on which a bridge has heard its router, if any has.
find_uplink() {
    local router bridge mac port lower
    ip -4 route show default | sed -n 's/.*via \([^ ]*\) dev \([^ ]*\).*/\1 \2/p' |
        while read -r router bridge; do
            mac=$(ip neighbour show "$router" dev "$bridge" | sed -n 's/.*lladdr \([^ ]*\).*/\1/p')
            port=$(bridge fdb get "$mac" br "$bridge" 2>/dev/null | sed -n 's/.* dev \([^ ]*\).*/\1/p')
            if [ -z "$port" ]; then
                ip neighbour replace "$router" dev "$bridge" use
                continue
            fi
            for lower in /sys/class/net/"$port"/lower_*; do
                port=${lower##*/lower_}
            done
            echo "$port"
            break
        done
}

# Keeps resolv.conf in step with the DHCP lease, because preloads and web origins may use host names.
follow_name_servers() {
    local servers
    servers=$(sed -n 's/^dns //p' <<<"$plan")
    [ -n "$servers" ] || servers=$(sed -n 's/^DNS=//p' /run/systemd/netif/state 2>/dev/null)
    tr ' ' '\n' <<<"$servers" | sed 's/^/nameserver /' >/run/resolv.conf.new
    cmp -s /run/resolv.conf{.new,} || mv /run/resolv.conf{.new,}
}
