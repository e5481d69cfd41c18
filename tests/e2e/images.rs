//! `prt linux build --image`: an image's layers, settings and digests.

use crate::{
    building::Project,
    oci::{Layer, blob_name},
};
use serde_json::json;
use std::fs;

const PROGRAM: &str = r#"#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
int main(int count, char **words) {
    printf("%s in %s:", getenv("GREETING"), getcwd(0, 0));
    while (*++words) printf(" %s=%d", *words, !access(*words, F_OK));
    return count;
}"#;

#[test]
#[ignore = "needs mmdebstrap, gcc-riscv64-linux-gnu and Debian's packages"]
fn an_image_runs_with_its_layers_whiteouts_environment_and_command() {
    let mut project = Project::new();
    project.write("main.c", PROGRAM);
    project.shell("riscv64-linux-gnu-gcc -static main.c");
    let layers = [
        Layer::of(&[
            ("opt/bin/look", &project.read("a.out")),
            ("work/kept", b""),
            ("work/gone", b""),
            ("work/old/file", b""),
        ]),
        Layer::of(&[("work/.wh.gone", b""), ("work/old/new", b""), ("work/old/.wh..wh..opq", b"")]),
    ];
    let settings = json!({
        "Env": ["PATH=/opt/bin", "GREETING=it's me"], "WorkingDir": "/work",
        "Entrypoint": ["look", "kept"], "Cmd": ["gone", "old/file", "old/new"],
    });
    project.write_image("riscv64", settings, &layers);
    let hash = project.build_with("--image image", &[]).json(0)["state_hash"].clone();
    let ended = project.prt("run job");
    let expected = "it's me in /work: kept=1 gone=0 old/file=0 old/new=1\nhalted with exit code 5";
    assert!(ended.stdout.starts_with(expected), "{ended:?}");

    project.shell(
        r#"cd image; tar cf ../oci.tar index.json blobs; tar czf ../docker.tar.gz manifest.json blobs
        echo '{"schemaVersion":2,"manifests":null}' > index.json; tar c . | zstd > ../docker-25.tar.zst"#,
    );
    // No program of the host is needed.
    project.environment.push(("PATH", "".into()));
    for archive in ["oci.tar", "docker.tar.gz", "docker-25.tar.zst"] {
        assert_eq!(
            project.build_with("--image", &[archive]).json(0)["state_hash"],
            hash,
            "{archive}"
        );
    }
    project.build("--image oci.tar", "true").failed_with(&["the image has no /bin/sh"]);
}

#[test]
fn what_is_no_riscv64_image_is_refused() {
    let project = Project::new();
    let build = |flags| project.build_with(flags, &["--cache", "cache"]);
    project.write("main.c", PROGRAM);
    build("--image main.c").failed_with(&["main.c is no OCI or `docker save` image"]);
    project.write_image("amd64", json!({}), &[]);
    build("--image image --package jq").failed_with(&["--image replaces it"]);
    build("--image image").failed_with(&["is for amd64, and the machine is riscv64"]);
    fs::remove_file(project.path("image/index.json")).unwrap();
    build("--image image").failed_with(&["is for amd64, and the machine is riscv64"]);
}

#[test]
fn a_damaged_image_is_refused_and_leaves_nothing_in_the_cache() {
    let project = Project::new();
    let refused = |image: &str, parts: &[&str]| {
        project.build_with("--cache cache --image", &[image]).failed_with(parts);
        assert_eq!(fs::read_dir(project.path("cache")).unwrap().count(), 0);
        assert!(!project.path("job").exists());
    };
    let good = Layer::of(&[("file", &[7; 2000])]);
    let write = |layer: &Layer| {
        project.write_image("riscv64", json!({ "Cmd": ["true"] }), std::slice::from_ref(layer))
    };
    let blobs = write(&good);
    let layer = blob_name(&good.stored);
    type Damage = fn(&mut Vec<u8>);
    let damages: [(Damage, &str); 4] = [
        (|bytes| bytes[20] ^= 1, "digest"),
        (|bytes| bytes.truncate(100), "size"),
        (Vec::clear, "size"),
        (|bytes| bytes.push(b' '), "size"),
    ];
    for name in [&layer, &blobs.config, &blobs.manifest] {
        for (damage, cause) in damages {
            write(&good);
            let mut bytes = project.read(&format!("image/{name}"));
            damage(&mut bytes);
            project.write(&format!("image/{name}"), bytes);
            refused("image", &[name, cause]);
            if *name != blobs.manifest {
                fs::remove_file(project.path("image/index.json")).unwrap();
                refused("image", &[name, "digest"]);
            }
        }
        write(&good);
        fs::remove_file(project.path(&format!("image/{name}"))).unwrap();
        refused("image", &[&format!("it has no {name}")]);
    }

    // These have the right digests as they are stored.
    write(&Layer { stored: Layer::of(&[]).stored, ..good.clone() });
    refused("image", &["the unpacked layer blobs/", "digest"]);
    write(&Layer::plain(good.plain[..1024].into()));
    refused("image", &["the unpacked layer blobs/", "/file: it is cut short"]);
    project.write("layer", &good.plain);
    write(&Layer { stored: project.shell("gzip < layer | head -c 40"), ..good.clone() });
    refused("image", &["cannot read blobs/"]);
    write(&good);
    project.shell("tar cf - -C image . | head -c 3000 > cut.tar");
    refused("cut.tar", &["cannot read the archive of the image cut.tar"]);

    project.prt("id --data-dir me --json").json(0);
    write(&Layer::of(&[("app/me/key", &project.read("me/key"))]));
    refused("image", &["image:/app/me/key holds a secret prt key"]);
    write(&Layer::of(&[("dump", &[vec![0; 1 << 17], project.read("me/key")].concat())]));
    refused("image", &["image:/dump holds a secret prt key"]);
    let variable = format!("KEY={}", String::from_utf8(project.read("me/key")).unwrap());
    project.write_image("riscv64", json!({ "Env": [variable] }), &[Layer::of(&[])]);
    refused("image", &["the configuration of image holds a secret prt key"]);
}

#[test]
fn without_mmdebstrap_an_image_gets_the_kernel_of_this_release() {
    let mut project = Project::new();
    project.write_image("riscv64", json!({ "Cmd": ["true"] }), &[]);
    fs::create_dir(project.path("empty")).unwrap();
    project.environment.push(("PATH", "".into()));
    project
        .build_with("--image image --cache cache --mirror empty", &[])
        .failed_with(&["neither the cache nor a mirror has", "_riscv64.deb"]);
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn the_settings_of_an_image_mean_what_they_mean_to_docker() {
    let project = Project::new();
    project.write_busybox();
    project.shell("mkdir tree/proc tree/dev; touch -d 2031-05-05 tree/young tree/proc/hidden tree/.env; mkfifo tree/dev/initctl");
    let layers = [Layer::plain(project.shell("tar c -C tree ."))];
    let settings = json!({
        "Env": ["PATH=/bin"], "WorkingDir": "/", "User": "app", "Entrypoint": [""], "Cmd": ["sh", "-c", "pwd"],
    });
    project.write_image("riscv64", settings, &layers);
    let warnings = [
        "the image names the user app",
        "/proc/hidden is hidden",
        "/.env of the image looks private",
    ];
    project.build_with("--image image", &[]).warned_of(&warnings);
    assert_eq!(project.printed(), "/\n");

    project.write("script", "#!/bin/sh\necho $1");
    let command = "job word; pwd; touch /new; [ /new -nt /young ] && date -r /young +%F";
    project.build("--image image --exec script", command).warned_of(&warnings);
    assert_eq!(project.printed(), "word\n/input\n2031-05-05\n");

    // The cache must not hide that the image has been damaged since, nor cost the earlier job.
    let before = project.read("job/prt.lock");
    project.write(&format!("image/{}", blob_name(&layers[0].stored)), "");
    project.build_with("--image image", &[]).failed_with(&["its size is 0 bytes"]);
    assert_eq!(project.read("job/prt.lock"), before);
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn hard_links_stay_links_through_a_setup() {
    let project = Project::new();
    project.write_busybox();
    project.shell("for i in $(seq 400); do ln tree/bin/busybox tree/bin/link$i; done");
    let layers =
        [Layer::plain(project.shell("tar c -C tree .")), Layer::of(&[("bin/link7", b"other")])];
    project.write_image("riscv64", json!({}), &layers);
    for flags in ["--image image", "--image image --setup true"] {
        project
            .build(flags, "cd /bin; [ link1 -ef link400 ] && stat -c %h sh link7")
            .warned_of(&[]);
        assert_eq!(project.printed(), "401\n1\n");
        let size = |name| project.path(name).metadata().unwrap().len();
        assert!(size("job/root.erofs") < size("tree/bin/busybox") + (128 << 10));
    }
}

#[test]
fn a_layer_whose_names_would_exhaust_the_build_is_refused() {
    let project = Project::new();
    let refused = |layer: Layer, cause: &str| {
        project.write_image("riscv64", json!({}), &[layer]);
        project.build("--image image --cache cache", "true").failed_with(&[cause]);
    };
    refused(Layer::of(&[(&"a".repeat(17 << 20), b"")]), "headers take more than 16 MiB");

    // Each link lies at the end of the one before, and leads 2,000 folders further down.
    let deep = "d/".repeat(2000);
    let mut archive = tar::Builder::new(Vec::new());
    for depth in 1..=3 {
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(tar::EntryType::Symlink);
        header.set_size(0);
        header.set_mode(0o777);
        archive.append_link(&mut header, vec!["link"; depth].join("/"), &deep).unwrap();
    }
    refused(Layer::plain(archive.into_inner().unwrap()), "a path is longer than Linux allows");
}
