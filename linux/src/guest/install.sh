#!/bin/sh
# Installs the packages in /input/debs. It runs in our own machine.
set -eu
export DEBIAN_FRONTEND=noninteractive
cd /input

# The first time, the essential packages are only unpacked, and each counts on all the others.
if [ ! -s /var/lib/dpkg/status ]; then
    mkdir -p /var/lib/dpkg /etc/dpkg/dpkg.cfg.d
    : >/var/lib/dpkg/status
    cat >/etc/dpkg/dpkg.cfg.d/prt <<END
force-unsafe-io
path-exclude=/usr/share/doc/*
path-include=/usr/share/doc/*/copyright
path-exclude=/usr/share/info/*
path-exclude=/usr/share/lintian/*
path-exclude=/usr/share/locale/*
path-exclude=/usr/share/man/*/*
END
    # No service starts.
    printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
    chmod 755 /usr/sbin/policy-rc.d
    dpkg --install --force-depends debs/base-passwd_*.deb
    dpkg --install --force-depends --skip-same-version debs/*.deb
    mkdir -p /usr/local/busybox
    busybox --install -s /usr/local/busybox
else
    # A package that needs another to be set up before it is even unpacked fails, and waits for the next round.
    waiting=$(echo debs/*.deb)
    while [ -n "$waiting" ]; do
        before=$waiting
        # shellcheck disable=SC2086 # The names have no spaces.
        dpkg --unpack --no-triggers --abort-after=99999 $waiting 2>/tmp/errors || true
        waiting=$(sed -n 's|^ \(debs/.*\.deb\)$|\1|p' /tmp/errors | tr '\n' ' ')
        if [ -n "$waiting" ] && [ "$waiting" = "$before" ]; then
            cat /tmp/errors >&2
            exit 1
        fi
        [ -z "$waiting" ] || dpkg --configure --pending --abort-after=99999 2>/dev/null || true
    done
    dpkg --configure --pending
fi

rm -rf /input/* /tmp/*
rm -f /var/log/*.log /var/cache/debconf/*-old /var/lib/dpkg/*-old /var/cache/ldconfig/aux-cache
