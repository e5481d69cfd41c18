//! Container images that a test makes.

use crate::building::Project;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use std::fs;

/// A layer as it is stored, and without its compression.
#[derive(Clone)]
pub struct Layer {
    pub stored: Vec<u8>,
    pub plain: Vec<u8>,
}

impl Layer {
    pub fn plain(plain: Vec<u8>) -> Self {
        Self { stored: plain.clone(), plain }
    }

    /// A layer of executable files.
    pub fn of(files: &[(&str, &[u8])]) -> Self {
        let mut archive = tar::Builder::new(Vec::new());
        for (name, content) in files {
            let mut header = tar::Header::new_gnu();
            header.set_size(content.len() as u64);
            header.set_mode(0o755);
            archive.append_data(&mut header, name, *content).unwrap();
        }
        Self::plain(archive.into_inner().unwrap())
    }
}

pub fn digest(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes)))
}

pub fn blob_name(bytes: &[u8]) -> String {
    format!("blobs/{}", digest(bytes).replace(':', "/"))
}

/// The files of an image's folder, by their names there.
pub struct Blobs {
    pub config: String,
    pub manifest: String,
}

impl Project {
    /// Writes the folder `image` as Docker 25 would, with both `index.json` and `manifest.json`.
    pub fn write_image(&self, architecture: &str, settings: Value, layers: &[Layer]) -> Blobs {
        let _ = fs::remove_dir_all(self.path("image"));
        let store = |kind: &str, bytes: &[u8]| {
            self.write(&format!("image/{}", blob_name(bytes)), bytes);
            json!({ "mediaType": format!("application/vnd.oci.image.{kind}"), "digest": digest(bytes), "size": bytes.len() })
        };
        let text = |value: Value| value.to_string().into_bytes();
        let diff_ids: Vec<_> = layers.iter().map(|layer| digest(&layer.plain)).collect();
        let rootfs = json!({ "type": "layers", "diff_ids": diff_ids });
        let config = text(
            json!({ "architecture": architecture, "os": "linux", "config": settings, "rootfs": rootfs }),
        );
        let stored: Vec<_> =
            layers.iter().map(|layer| store("layer.v1.tar", &layer.stored)).collect();
        let manifest = text(
            json!({ "schemaVersion": 2, "config": store("config.v1+json", &config), "layers": stored }),
        );
        let not_saved = json!({
            "mediaType": "application/vnd.oci.image.manifest.v1+json", "digest": digest(b""), "size": 9,
            "platform": { "os": "linux", "architecture": "amd64" },
        });
        let platforms = text(
            json!({ "schemaVersion": 2, "manifests": [not_saved, store("manifest.v1+json", &manifest)] }),
        );
        self.write(
            "image/index.json",
            text(json!({ "schemaVersion": 2, "manifests": [store("index.v1+json", &platforms)] })),
        );
        let names: Vec<_> = layers.iter().map(|layer| blob_name(&layer.stored)).collect();
        self.write(
            "image/manifest.json",
            text(json!([{ "Config": blob_name(&config), "Layers": names }])),
        );
        Blobs { config: blob_name(&config), manifest: blob_name(&manifest) }
    }

    /// Makes the folder `tree` with a static BusyBox, which has a shell that finds its other commands.
    pub fn write_busybox(&self) {
        self.build("", "mkdir /output/bin; cp /proc/1/root/bin/busybox /output/bin").json(0);
        self.prt("run job --out tree --json").json(0);
        self.shell("ln tree/bin/busybox tree/bin/sh");
    }
}
