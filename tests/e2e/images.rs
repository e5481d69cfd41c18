//! `prt linux build --image`, on images that the test makes.

use crate::common::{Process, prt, run};
use serde_json::{Value, json};
use std::{fs, path::Path, process::Command};

/// A tar archive of executable files.
fn archive(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, content) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        header.set_mode(0o755);
        archive.append_data(&mut header, name, *content).unwrap();
    }
    archive.into_inner().unwrap()
}

fn gzip(folder: &Path, bytes: &[u8]) -> Vec<u8> {
    fs::write(folder.join("plain"), bytes).unwrap();
    Command::new("gzip").args(["-nc", "plain"]).current_dir(folder).output().unwrap().stdout
}

/// Writes `oci.tar` and `docker.tar` with these two layers.
fn write_images(folder: &Path, config: &Value, layers: [Vec<u8>; 2]) {
    let text = |value: Value| value.to_string().into_bytes();
    let named = |name: &str| json!({ "digest": format!("sha256:{name}") });
    let config = text(config.clone());
    let packed = gzip(folder, &layers[0]);
    let oci = archive(&[
        ("index.json", &text(json!({ "manifests": [named("list")] }))),
        (
            "blobs/sha256/list",
            &text(json!({ "manifests": [named("not-saved"), named("list"), named("manifest")] })),
        ),
        (
            "blobs/sha256/manifest",
            &text(json!({ "config": named("config"), "layers": [named("0"), named("1")] })),
        ),
        ("blobs/sha256/config", &config),
        ("blobs/sha256/0", &packed),
        ("blobs/sha256/1", &layers[1]),
    ]);
    let manifest =
        text(json!([{ "Config": "config.json", "Layers": ["0/layer.tar", "1/layer.tar"] }]));
    let docker = archive(&[
        ("manifest.json", &manifest),
        ("config.json", &config),
        ("0/layer.tar", &layers[0]),
        ("1/layer.tar", &layers[1]),
    ]);
    fs::write(folder.join("oci.tar"), oci).unwrap();
    fs::write(folder.join("docker.tar"), gzip(folder, &docker)).unwrap();
}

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
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    fs::write(here.join("main.c"), PROGRAM).unwrap();
    let compile = Command::new("riscv64-linux-gnu-gcc")
        .args(["-static", "main.c"])
        .current_dir(here)
        .status();
    assert!(compile.unwrap().success());
    let program = fs::read(here.join("a.out")).unwrap();
    let layers = || {
        let lower = archive(&[
            ("opt/bin/look", &program),
            ("work/kept", b""),
            ("work/gone", b""),
            ("work/old/file", b""),
        ]);
        [
            lower,
            archive(&[
                ("work/.wh.gone", b""),
                ("work/old/new", b""),
                ("work/old/.wh..wh..opq", b""),
            ]),
        ]
    };
    let mut config = json!({ "architecture": "riscv64", "config": {
        "Env": ["PATH=/opt/bin", "GREETING=it's me"], "WorkingDir": "/work",
        "Entrypoint": ["look", "kept"], "Cmd": ["gone", "old/file", "old/new"],
    }});
    write_images(here, &config, layers());
    let hashes = ["oci.tar", "docker.tar"].map(|image| {
        let built = run(here, &format!("linux build --image {image} --out job --json")).json(0);
        let ended = run(here, "run job");
        assert!(
            ended.stdout.starts_with(
                "it's me in /work: kept=1 gone=0 old/file=0 old/new=1\nhalted with exit code 5"
            ),
            "{ended:?}"
        );
        built["state_hash"].clone()
    });
    assert_eq!(hashes[0], hashes[1]);

    let refusal = |flags: &str| {
        let ended = Process::start(prt(here, &format!("linux build {flags} --out job"))).end();
        assert_eq!(ended.status, Some(2), "{ended:?}");
        ended.stderr.lines().last().unwrap().to_owned()
    };
    assert!(refusal("--image oci.tar --run true").contains("the image has no /bin/sh"));
    assert!(refusal("--image oci.tar --package jq").contains("--image replaces it"));
    assert!(refusal("--image main.c").contains("main.c is no OCI or `docker save` image"));
    config["architecture"] = "amd64".into();
    write_images(here, &config, layers());
    for image in ["oci.tar", "docker.tar"] {
        assert!(
            refusal(&format!("--image {image}"))
                .contains("is for amd64, and the machine is riscv64")
        );
    }
}
