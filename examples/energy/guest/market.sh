#!/bin/sh
# The job: unpacks the meters' files and bills the households.
set -eu
mkdir /tmp/readings
brotli --decompress --stdout /input/readings.tar.br | tar --extract --touch --directory /tmp/readings
python3 /opt/market/market.py /opt/market /tmp/readings /output
