# The tour runs with no file and no flag but these, and has every table and kind of chart.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"${CARGO_TARGET_DIR:-target}/release/xstress" --json --report "$work/tour.html" | tee "$work/tour.json"
kinds=$(cut -d'"' -f4 "$work/tour.json" | uniq | xargs)
[ "$kinds" = 'tour-misses table tour-latency tour-throughput' ] || { echo "the tour's rows are: $kinds" >&2; exit 1; }
for chart in 'Miss ratio by capacity' 'Throughput by threads' 'Throughput by number of locks' 'Latency percentiles'; do
    grep -q "<figcaption>$chart" "$work/tour.html" || { echo "the report lacks: $chart" >&2; exit 1; }
done
