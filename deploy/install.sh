#!/usr/bin/env bash
# Install or upgrade the pole on a Raspberry Pi, from this checkout. It is safe to repeat:
# surveys, settings, calibrations, the pairing code and the hotspot's password are kept.
set -euo pipefail

usage="Usage: sudo deploy/install.sh [--country CODE]   (the Wi-Fi country, such as FI)"
here=$(cd "$(dirname "$0")" && pwd)
root=${DESTDIR:-}  # a prefix for every path, for the tests
venv=$root/opt/stemwalk
data=$root/var/lib/stemwalk
boot_config=$root/boot/firmware/config.txt
hotspot=$root/etc/NetworkManager/system-connections/stemwalk-hotspot.nmconnection

refuse() {
    echo "error: $1" >&2
    exit 2
}

# Write standard input to a file by rename, with a mode.
put() {
    mkdir -p "$(dirname "$2")"
    (umask 077 && cat >"$2.partial")
    chmod "$1" "$2.partial"
    mv "$2.partial" "$2"
}

random_digits() {
    shuf -r -n "$1" -i 0-9 --random-source=/dev/urandom | tr -d '\n'
}

country=
case "$#:${1:-}" in
    0:) ;;
    1:--help) echo "$usage" && exit ;;
    2:--country) country=${2^^} ;;
    *) refuse "$usage" ;;
esac
[[ $country =~ ^([A-Z]{2})?$ ]] || refuse "--country takes two letters, such as FI."
grep -qas "Raspberry Pi" "$root/proc/device-tree/model" ||
    refuse "This is not a Raspberry Pi. On a laptop, try: stemwalk-pole run --simulate"
[[ -f $boot_config && $(dpkg --print-architecture) == arm64 ]] ||
    refuse "This needs the 64-bit Raspberry Pi OS, Bookworm or later."
[[ $(id -u) == 0 ]] || refuse "Run it with sudo."
# Raspberry Pi OS keeps Wi-Fi off until it has a country.
[[ -n $country ]] || country=$(raspi-config nonint get_wifi_country) ||
    refuse "This Pi has no Wi-Fi country, so its Wi-Fi stays off. Give one, such as: --country FI"
grep -q "^${country}[[:space:]]" "$root/usr/share/zoneinfo/iso3166.tab" ||
    refuse "$country is no country in ISO 3166. Give --country a code such as FI or GB."
umask 022

apt-get update
# libgphoto2-6 is there for its udev rule, which gives USB cameras to the group plugdev.
apt-get install --yes --no-install-recommends \
    python3-picamera2 python3-lgpio python3-numpy python3-venv libgphoto2-6 \
    network-manager iw dnsmasq-base avahi-daemon iproute2 polkitd

getent passwd stemwalk >/dev/null ||
    useradd --system --user-group --home-dir /var/lib/stemwalk --shell /usr/sbin/nologin stemwalk
getent passwd stemwalk-wifi >/dev/null ||
    useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin stemwalk-wifi
for group in video render gpio i2c dialout plugdev; do
    if getent group "$group" >/dev/null; then usermod --append --groups "$group" stemwalk; fi
done

# picamera2 is built against the system's Python and numpy, and breaks if pip brings another numpy.
python=$root/usr/bin/python3
"$python" -m venv --system-site-packages "$venv"
numpy=$("$python" -I -c "import numpy; print(numpy.__version__)")
"$venv/bin/pip" install --only-binary :all: --requirement "$here/requirements.txt" "numpy==$numpy"
# The station's libraries are left out: pycolmap has no wheel for the Pi.
"$venv/bin/pip" install --no-deps --force-reinstall "$here/.."

put 755 "$root/usr/local/bin/stemwalk-pole" <<'END'
#!/bin/sh
# Whatever writes to the data folder runs as the service's user, who must be able to read it afterwards.
if [ "$1" = gnss ]; then exec /opt/stemwalk/bin/stemwalk-pole "$@"; fi
exec sudo -u stemwalk env LG_WD=/tmp /opt/stemwalk/bin/stemwalk-pole "$@"
END

[[ -f $data/pole.toml ]] || put 600 "$data/pole.toml" <"$here/pole.toml"
[[ -s $data/pairing-code ]] || random_digits 8 | put 600 "$data/pairing-code"
chown stemwalk:stemwalk "$data" "$data/pole.toml" "$data/pairing-code"

grep -q "^# stemwalk: I2C" "$boot_config" ||
    printf '\n[all]\n# stemwalk: I2C for the attitude sensor\ndtparam=i2c_arm=on\n' >>"$boot_config"
put 644 "$root/etc/modules-load.d/stemwalk.conf" <<<i2c-dev
put 644 "$root/etc/udev/rules.d/70-stemwalk.rules" <<'END'
# A u-blox receiver is not a modem.
ATTRS{idVendor}=="1546", ENV{ID_MM_DEVICE_IGNORE}="1"
END
put 644 "$root/etc/polkit-1/rules.d/50-stemwalk.rules" <<'END'
// The pole's button and page may shut the Pi down, and nothing more.
polkit.addRule(function (action, subject) {
    var allowed = ["org.freedesktop.login1.power-off", "org.freedesktop.login1.power-off-multiple-sessions"];
    if (subject.user == "stemwalk" && allowed.indexOf(action.id) >= 0) return polkit.Result.YES;
});
// stemwalk-wifi may switch between the networks that are set up, but not change them.
polkit.addRule(function (action, subject) {
    var allowed = [
        "org.freedesktop.NetworkManager.network-control",
        "org.freedesktop.NetworkManager.wifi.scan",
        "org.freedesktop.NetworkManager.wifi.share.protected"
    ];
    if (subject.user == "stemwalk-wifi" && allowed.indexOf(action.id) >= 0) return polkit.Result.YES;
});
END

# Its low priority lets a known network win at boot, such as the phone's hotspot that brings corrections.
[[ -f $hotspot ]] || put 600 "$hotspot" <<END
[connection]
id=stemwalk-hotspot
type=wifi
interface-name=wlan0
autoconnect=true
autoconnect-priority=-10

[wifi]
mode=ap
band=bg
ssid=stemwalk-$(random_digits 4)

[wifi-security]
key-mgmt=wpa-psk
proto=rsn
pairwise=ccmp
group=ccmp
psk=$(random_digits 16)

[ipv4]
method=shared
address1=10.42.0.1/24

[ipv6]
method=disabled
END
raspi-config nonint do_wifi_country "$country"
nmcli connection reload

put 755 "$venv/bin/stemwalk-wifi" <"$here/stemwalk-wifi.sh"
for unit in stemwalk-{pole,multicast,wifi}.service stemwalk-wifi.timer; do
    put 644 "$root/etc/systemd/system/$unit" <"$here/$unit"
done
systemctl daemon-reload
systemctl enable stemwalk-pole.service stemwalk-wifi.timer
systemctl restart stemwalk-pole.service stemwalk-wifi.timer
[[ $(LC_ALL=C nmcli radio wifi) == enabled ]] ||
    refuse "The pole is installed, but its Wi-Fi is off. Run 'sudo nmcli radio wifi on', and then this again."

cat <<END

The pole is installed. Reboot once, and put this on its label:
  Wi-Fi         $(sed -n 's/^ssid=//p' "$hotspot")
  Password      $(sed -n 's/^psk=//p' "$hotspot")
  Page          http://10.42.0.1:8080/
  Pairing code  $(cat "$data/pairing-code")
END
