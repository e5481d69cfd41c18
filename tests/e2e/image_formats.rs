//! Images and layers that real tools wrote.

use crate::{building::Project, oci::Layer};
use serde_json::{Value, json};

/// Fills `tree` with what every format holds, and `more` with what only the newer ones do.
const TREES: &str = "mkdir -p tree/a/empty more; echo text > tree/a/file; ln -s a/file tree/link
    cd more; long=$(seq -s - 60); mkdir $long; echo long > $long/$long; ln -s $long/$long link; ln $long/$long hard
    echo é > 'café'; mkfifo fifo; truncate -s 1M holes
    for i in $(seq 40); do echo $i | dd of=sparse bs=64K seek=$i conv=notrunc status=none; done; truncate -s 3M sparse
    chown -h 3000000:5 café; cd ..; find tree more -exec touch -h -d 2020-01-01 {} +";
const LIST: &str =
    "cat /a/file /link /hard /café; md5sum sparse holes; stat -c '%F %u:%g %h' fifo café hard";

fn hash_with(project: &Project, layers: &[Layer]) -> Value {
    project.write_image("riscv64", json!({ "Cmd": ["sh", "-c", LIST] }), layers);
    let built = project.build_with("--image image", &[]);
    built.warned_of(&[]);
    built.json(0)["state_hash"].clone()
}

fn trees() -> (Project, [Layer; 2]) {
    let project = Project::new();
    project.write_busybox();
    project.shell(TREES);
    let layers =
        ["tree", "more"].map(|tree| Layer::plain(project.shell(&format!("tar c -C {tree} ."))));
    (project, layers)
}

/// What `LIST` prints.
fn listing(project: &Project) -> String {
    let sums = String::from_utf8(project.shell("cd more; md5sum sparse holes")).unwrap();
    format!("text\nlong\nlong\né\n{sums}fifo 0:0 1\nregular file 3000000:5 1\nregular file 0:0 2\n")
}

#[test]
#[ignore = "needs root, mmdebstrap, bsdtar and Debian's packages"]
fn each_format_of_gnu_tar_and_bsdtar_gives_the_same_job() {
    let (project, [tree, more]) = trees();
    let expected = hash_with(&project, &[tree.clone(), more.clone()]);
    assert_eq!(project.printed(), listing(&project));
    let pack = |command: &str, folder: &str| {
        Layer::plain(project.shell(&format!("LC_ALL=C.UTF-8 {command} -cf - -C {folder} .")))
    };
    for command in [
        "tar -H v7",
        "tar -H ustar",
        "tar -g snapshot",
        "bsdtar --format v7",
        "bsdtar --format ustar",
    ] {
        assert_eq!(
            hash_with(&project, &[pack(command, "tree"), more.clone()]),
            expected,
            "{command}"
        );
    }
    for command in [
        "tar -S -H gnu",
        "tar -S -H oldgnu",
        "tar -H pax --pax-option comment=global",
        "tar -S -H pax --sparse-version 0.0",
        "tar -S -H pax --sparse-version 0.1",
        "tar -S -H pax --sparse-version 1.0",
        "bsdtar",
        "bsdtar --format pax",
        "bsdtar --format gnutar",
    ] {
        assert_eq!(
            hash_with(&project, &[tree.clone(), pack(command, "more")]),
            expected,
            "{command}"
        );
    }

    project.shell("setfattr -n user.a -v b more/holes; truncate -s 33G more/huge");
    for command in ["tar --xattrs --exclude huge", "bsdtar --exclude huge"] {
        project.write_image("riscv64", json!({}), &[tree.clone(), pack(command, "more")]);
        project.build("--image image", "true").warned_of(&["/holes loses its extended attributes"]);
    }
    for command in ["tar -S", "bsdtar"] {
        project.write_image("riscv64", json!({}), &[pack(command, "more")]);
        project
            .build("--image image", "true")
            .failed_with(&["/huge: the files take more than 32 GiB"]);
    }
}

#[test]
#[ignore = "needs root, mmdebstrap, the compressors and Debian's packages"]
fn each_compressor_gives_the_same_job_or_is_named() {
    let (project, [tree, _]) = trees();
    let expected = hash_with(&project, std::slice::from_ref(&tree));
    project.write("layer", &tree.plain);
    let compress = |script: String| [Layer { stored: project.shell(&script), ..tree.clone() }];
    for command in [
        "gzip",
        "pigz",
        "bzip2",
        "pbzip2 -c",
        "xz -1 -T2",
        "lzma -1",
        "lzip -1",
        "lz4",
        "zstd",
        "zstd --long=31",
        "pzstd -c",
    ] {
        assert_eq!(
            hash_with(&project, &compress(format!("cat layer | {command}"))),
            expected,
            "{command}"
        );
    }
    // Seekable layers are several streams in a row.
    for command in ["gzip", "bzip2", "xz -1", "zstd"] {
        let script = format!("head -c 1000 layer | {command}; tail -c +1001 layer | {command}");
        assert_eq!(hash_with(&project, &compress(script)), expected, "{command}");
    }
    for command in ["compress", "lzop"] {
        project.write_image("riscv64", json!({}), &compress(format!("{command} < layer")));
        project
            .build("--image image", "true")
            .failed_with(&["blobs/", &format!("{command} has compressed it")]);
    }
}

#[test]
#[ignore = "needs root, mmdebstrap, umoci, buildah and Debian's packages"]
fn images_of_umoci_and_buildah_run() {
    let (project, _) = trees();
    project.write("list", LIST);
    project.shell(
        "touch tree/gone; umoci init --layout umoci; umoci new --image umoci:a; umoci insert --image umoci:a tree /
        umoci unpack --image umoci:a bundle; cp -a more/. list bundle/rootfs; rm bundle/rootfs/gone
        umoci repack --image umoci:a bundle
        umoci config --image umoci:a --architecture riscv64 --config.cmd sh --config.cmd -c --config.cmd '[ ! -e gone ] && . /list'
        umoci gc --layout umoci

        buildah() { command buildah --root $PWD/store --runroot $PWD/run --storage-driver vfs \"$@\"; }
        buildah from --name a oci:umoci:a; buildah commit --iidfile id a
        buildah push $(cat id) oci-archive:oci.tar; buildah push $(cat id) docker-archive:docker.tar
        buildah push --compression-format zstd $(cat id) oci:zstd",
    );
    for image in ["umoci", "oci.tar", "docker.tar", "zstd"] {
        project.build_with("--image", &[image]).warned_of(&[]);
        assert_eq!(project.printed(), listing(&project), "{image}");
    }
}
