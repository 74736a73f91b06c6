# xslab under stock clients, alone and behind twemproxy. Debian's Python is the one with pymemcache.
/usr/bin/python3 -B xslab/tools/clients.py "${CARGO_TARGET_DIR:-target}/release/xslab"
