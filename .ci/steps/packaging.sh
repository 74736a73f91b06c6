# Uses the crates as an outsider would: from their packages, and from a git URL.
#
# Every build shares the checkout's target folder, dev profile and lock file, so that only our own
# crates are compiled again.

root=$PWD
work=$(mktemp -d)
# Cargo names its copies of a git repository after the repository's folder.
repository=$work/xcache-$(basename "$work")
trap 'rm -rf "$work" "${CARGO_HOME:-$HOME/.cargo}"/git/{db,checkouts}/"$(basename "$repository")"-*' EXIT
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target} CARGO_PROFILE_DEV_DEBUG=line-tables-only

libraries=(xsync xcache-hash xworkq xwaitq xcache xcached xslab)
programs=(xstress xcached xslab)
version=$(cargo pkgid xcache | sed 's/.*[#@]//')

fail() {
    echo "packaging: $*" >&2
    exit 1
}

echo "== packages"
# Cargo verifies a package against the copies of its siblings that it first unpacked for that version
# and target folder. Under a new name for the folder it takes today's.
mkdir -p "$CARGO_TARGET_DIR"
ln -s "$(realpath "$CARGO_TARGET_DIR")" "$work/target"
package=(cargo package --quiet --workspace --locked --allow-dirty --target-dir "$work/target")
"${package[@]}" --no-verify
# The two that are not published would build every rival again.
"${package[@]}" --exclude benches --exclude xcache-verify
echo '[patch.crates-io]' >"$work/patch.toml"
for name in "${libraries[@]}" xstress; do
    tar -xzmf "$CARGO_TARGET_DIR/package/$name-$version.crate" -C "$work"
    folder=$work/$name-$version
    for file in LICENSE-APACHE LICENSE-MIT; do
        cmp -s "$file" "$folder/$file" || fail "$name does not have the project's $file"
    done
    [ -s "$folder/README.md" ] || fail "$name has no README.md"
    if grep -nP '\]\((?!https://|#)' "$folder/README.md"; then
        fail "the links above, in the README of $name, work only in a checkout"
    fi
    if find "$folder" -type f -printf '%P\n' | grep -vE '\.(rs|css)$|^(Cargo\.|\.cargo_|LICENSE-|README\.md)'; then
        fail "$name should not ship the files above"
    fi
    for field in description license readme rust-version keywords categories documentation; do
        grep -q "^$field = " "$folder/Cargo.toml" || fail "$name states no $field"
    done
    echo "$name = { path = '$folder' }" >>"$work/patch.toml"
done

# The working tree as a repository, so that changes not yet committed are tried too.
mkdir "$repository"
git ls-files -z --cached --others --exclude-standard |
    tar --null --ignore-failed-read -T - -cf - | tar -xf - -C "$repository"
git -C "$repository" init --quiet
git -C "$repository" add --all
git -C "$repository" -c user.name=ci -c user.email=ci@localhost commit --quiet --no-gpg-sign -m snapshot

# Builds and runs the examples of a library's README in a project with no other dependency.
# Usage: embed NAME SOURCE [CARGO OPTION...]
embed() {
    local name=$1 source=$2 project
    shift 2
    project=$(mktemp -d "$work/user.XXXXXX")
    cat >"$project/Cargo.toml" <<TOML
[package]
name = "user"
edition = "2024"

[lib]
path = "lib.rs"

[dependencies]
$name = { $source, default-features = false }
TOML
    echo "#![doc = include_str!(\"$work/$name-$version/README.md\")]" >"$project/lib.rs"
    cp "$root/Cargo.lock" "$project"
    cd "$project"
    cargo "$@" test --quiet --doc >log 2>&1 || { cat log; fail "$name does not work alone"; }
    grep -q '^test result: ok\. [1-9]' log || fail "the README of $name has no example"
    cargo "$@" tree --quiet --edges normal,build --prefix none >tree
    if grep -E '^(clap|plotters|indicatif|mio|tokio|loom|shuttle) |\(proc-macro\)' tree; then
        fail "the library $name should not need the crates above"
    fi
    cd "$root"
}

for name in "${libraries[@]}"; do
    echo "== $name alone"
    embed "$name" "version = '=$version'" --config "$work/patch.toml"
    embed "$name" "git = 'file://$repository'"
done

echo "== cargo install --git"
cd "$work"
cargo install --quiet --locked --debug --root "$work" --git "file://$repository" "${programs[@]}"
for name in "${programs[@]}"; do
    [ "$("bin/$name" --version)" = "$name $version" ] || fail "the installed $name does not run"
done
printf '1\n2\n1\n' >trace.txt
bin/xstress sim trace.txt txt default 2 --json | grep -q '"misses":2,' ||
    fail "the installed xstress cannot replay a trace"
