#!/usr/bin/env bash
# Build the image with buildah, and run both levels in it as Apptainer would: as an unknown user, with a
# read-only input and no writable home. Needs root, buildah and, unless BASE_IMAGE is set, debootstrap.
# PIP_INDEX_URL and PIP_CERT are passed on where they are set.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
chmod 755 "$scratch"
trap 'rm -rf "$scratch"' EXIT
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$scratch/store" --runroot "$scratch/run" --storage-driver vfs "$@"; }

if [ -z "${BASE_IMAGE:-}" ]; then
    BASE_IMAGE=localhost/debian
    debootstrap --variant=minbase bookworm "$scratch/rootfs" ${DEBIAN_MIRROR:-} >/dev/null
    rm -f "$scratch"/rootfs/var/cache/apt/archives/*.deb
    base=$(buildah from scratch)
    buildah add --quiet "$base" "$scratch/rootfs" /
    buildah commit --quiet --rm "$base" "$BASE_IMAGE"
fi

arguments=(--build-arg "BASE_IMAGE=$BASE_IMAGE" --build-arg "PIP_INDEX_URL=${PIP_INDEX_URL:-}")
if [ -n "${PIP_CERT:-}" ]; then
    # A whole bundle is too long for an argument; a site's own certificates come last in it.
    arguments+=(--build-arg "PIP_CA_CERTIFICATE=$(tail -c 60000 "$PIP_CERT" | sed -n '/BEGIN CERTIFICATE/,$p')")
fi
buildah build --quiet "${arguments[@]}" --tag aslflow .

container=$(buildah from aslflow)
megabytes=$(du -sm "$(buildah mount "$container")" | cut -f1)
echo "The image takes $megabytes MB."
[ "$megabytes" -lt 1900 ]

entry=$(buildah inspect --type image --format '{{index .OCIv1.Config.Entrypoint 0}}' aslflow)
install -d -o 4321 "$scratch/out"
cp -r bids_examples/anatomy "$scratch/bids"
chmod -R a+rX "$scratch/bids"
for level in participant group; do
    buildah run --user 4321:4321 --env HOME=/nonexistent \
        --volume "$scratch/bids:/data:ro" --volume "$scratch/out:/out" "$container" -- "$entry" /data /out "$level"
done
test -s "$scratch/out/sub-01/perf/sub-01_space-MNI152NLin2009aSym_cbf.nii.gz"
test -s "$scratch/out/group.html"
echo "Both levels ran in the container."
