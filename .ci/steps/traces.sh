# Replays the reference traces in $XCACHE_TRACES (see docs/traces.md) and checks that
#   - the exact policies and Belady equal libCacheSim on every row of expected.tsv;
#   - `default` keeps its mean miss ratio by objects, and stays near S3FIFO by bytes;
#   - the four formats of cloudPhysicsIO agree, and threads replay every request.
# `bash .ci/steps/traces.sh default` replays only that policy, which is quick.
set -euo pipefail

max_mean=0.632      # of `default`, over the nine traces at both object capacities
max_above_s3fifo=0.01

traces=${XCACHE_TRACES:?set it to the folder of the reference traces}
xstress=${XSTRESS:-${CARGO_TARGET_DIR:-target}/release/xstress}
policies=${1:-all}
results=$(mktemp)
trap 'rm -f "$results"' EXIT

# sim TRACE FORMAT UNIT POLICIES SIZES [OPTION...]
# Prints, for each result: trace, format, unit, capacity, policy, requests, misses, missed bytes.
sim() {
    local trace=$1 format=$2 unit=$3 file options=()
    shift 3
    case $format in
        csv) file=$trace.csv options=(-t time-col=2,obj-size-col=4,obj-id-col=5,obj-id-is-num=true) ;;
        oracleGeneral) file=$trace.oracleGeneral.bin ;;
        *) file=$trace.$format ;;
    esac
    [ -e "$traces/$file" ] || file=$file.zst
    [ "$unit" = bytes ] || options+=(--ignore-obj-size 1)
    "$xstress" sim "$traces/$file" "$format" "$@" "${options[@]}" --json |
        awk -v OFS='\t' -v row="$trace\t$format\t$unit" '
            function field(key) {
                match($0, "\"" key "\":\"?[^\",}]*")
                value = substr($0, RSTART, RLENGTH)
                sub(/^.*:"?/, "", value)
                return value
            }
            { print row, field("capacity"), field("policy"), field("requests"), field("misses"), field("missed_bytes") }'
}

awk -F'\t' 'NR > 1 && $5 == "FIFO" { run = $1 " " $2 " " $3; sizes[run] = sizes[run] "," $4 }
    END { for (run in sizes) print run, substr(sizes[run], 2) }' "$traces/expected.tsv" | sort |
    while read -r trace format unit sizes; do
        sim "$trace" "$format" "$unit" "$policies" "$sizes"
    done > "$results"

awk -F'\t' -v policies="$policies" -v max_mean=$max_mean -v max_above=$max_above_s3fifo '
    function fail(message) { print "FAILED: " message; failed = 1 }
    { row = $1 " " $2 " " $3 " " $4; counts = $6 " " $7 " " $8 }
    NR == FNR { found[row, $5] = counts; if ($5 == "default") ratio[row] = $7 / $6; next }
    FNR == 1 || $5 == "LIRS" || $5 == "WTinyLFU" { next }
    policies == "all" {
        exact++
        if (found[row, $5] != counts) fail(row " " $5 ": " found[row, $5] ", expected " counts)
    }
    $5 == "S3FIFO" {
        if (!(row in ratio)) fail(row ": no result for default")
        if ($3 == "bytes" && ratio[row] > $7 / $6 + max_above) fail(row ": too far above S3FIFO")
        if ($3 == "objects" && ($1, $4) in first) {
            if (first[$1, $4] != found[row, "default"]) fail(row ": the formats disagree")
            next
        }
        printf "%-45s default %.4f   S3FIFO %.4f\n", row, ratio[row], $7 / $6
        if ($3 == "objects") { first[$1, $4] = found[row, "default"]; sum += ratio[row]; rows++ }
    }
    END {
        if (rows != 18) fail("expected nine traces at two capacities, and found " rows " rows")
        printf "mean miss ratio of default by objects: %.4f (at most %s)\n", sum / rows, max_mean
        if (sum / rows > max_mean) fail("the mean is too high")
        if (exact) print "rows compared with libCacheSim: " exact
        exit failed
    }' "$results" "$traces/expected.tsv"

requests() { sim cloudPhysicsIO vscsi objects default 4897 --num-thread 2 "$@" | cut -f6; }
own=$(requests)
shared=$(requests --shared-keys)
echo "requests replayed by two threads: $own under their own ids, $shared with shared keys"
[ "$own $shared" = "227744 113872" ]
