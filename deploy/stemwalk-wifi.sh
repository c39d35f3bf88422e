#!/usr/bin/env bash
# Move the pole from its own hotspot to a known network, such as the phone's that brings corrections.
# NetworkManager never does: it does not scan as an access point, nor replace an active connection.
set -uo pipefail
export LC_ALL=C
hotspot=stemwalk-hotspot

field() {
    nmcli --escape no --get-values "$@"
}

active=$(field GENERAL.CONNECTION device show wlan0) || exit
if [[ $active == "$hotspot" ]]; then
    # A phone on the page or a laptop in a sync is never cut off.
    joined=$(iw dev wlan0 station dump) || exit
    [[ -z $joined ]] || exit 0
elif [[ $(field GENERAL.STATE device show wlan0) != "30 "* ]]; then
    exit 0  # anything but "disconnected": on a network, joining one, or switched off
fi

known=()
while IFS=: read -r uuid type autoconnect; do
    [[ $type:$autoconnect == 802-11-wireless:yes ]] || continue
    [[ $(field 802-11-wireless.mode connection show uuid "$uuid") == ap ]] || known+=("$uuid")
done < <(field UUID,TYPE,AUTOCONNECT connection show)

if ((${#known[@]})); then
    [[ $active != "$hotspot" ]] || nmcli --wait 10 connection down id "$hotspot"
    in_reach=$(field SSID device wifi list ifname wlan0 --rescan yes)
    for uuid in "${known[@]}"; do
        ssid=$(field 802-11-wireless.ssid connection show uuid "$uuid")
        grep -qxF -- "$ssid" <<<"$in_reach" && nmcli --wait 30 connection up uuid "$uuid" && exit 0
    done
elif [[ $active == "$hotspot" ]]; then
    exit 0
fi
# Once taken down by hand, the hotspot no longer starts by itself, not even when the phone's drops.
nmcli --wait 30 connection up id "$hotspot"
