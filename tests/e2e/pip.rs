//! `prt linux build --pip`, against a folder of wheels that stands in for PyPI.

use crate::building::Project;

/// Writes a wheel into the folder `sys.argv[1]`. It is also the build backend of the source archives.
const WHEEL_WRITER: &str = r#"
import sys, zipfile
def write(folder, name, version, tag, *needs):
    file = f"{name}-{version}-{tag}.whl"
    with zipfile.ZipFile(f"{folder}/{file}", "w") as wheel:
        info = f"{name}-{version}.dist-info"
        needs = "".join(f"Requires-Dist: {need}\n" for need in needs)
        wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{needs}")
        wheel.writestr(f"{info}/WHEEL", f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n")
        wheel.writestr(f"{info}/RECORD", "")
        wheel.writestr(f"{name}.py", f"print('{name}', '{version}')")
        wheel.writestr("tests/__init__.py", "")
    return file
if __name__ == "__main__":
    write(*sys.argv[1:])
"#;
pub const PURE: &str = "py3-none-any";
const FOR_X86: &str = "cp313-cp313-manylinux_2_17_x86_64";

impl Project {
    /// A project whose pip sees only the folder `index`.
    pub fn with_index() -> Self {
        let mut project = Self::new();
        project.write("writer.py", WHEEL_WRITER);
        project.shell("mkdir index");
        project.environment =
            vec![("PIP_NO_INDEX", "1".into()), ("PIP_FIND_LINKS", project.path("index"))];
        project
    }

    /// `needs` are words of a shell.
    pub fn publish(&self, name: &str, version: &str, tag: &str, needs: &str) {
        self.shell(&format!("python3 writer.py index {name} {version} {tag} {needs}"));
    }

    /// A source archive whose build needs the wheels `tool` and `plugin`, and leaves the file `ran` if it can.
    pub fn publish_source(&self, name: &str, version: &str) {
        let folder = format!("{name}-{version}");
        let backend = format!(
            "{WHEEL_WRITER}import os, tool\n\
             if os.path.exists({top:?}): open({top:?} + '/ran', 'w')\n\
             def get_requires_for_build_wheel(settings=None): return ['plugin']\n\
             def build_wheel(folder, *_): import plugin; return write(folder, '{name}', '{version}', '{PURE}')",
            top = self.top()
        );
        self.write(&format!("{folder}/backend.py"), backend);
        let system =
            "[build-system]\nrequires = ['tool']\nbuild-backend = 'backend'\nbackend-path = ['.']";
        self.write(&format!("{folder}/pyproject.toml"), system);
        self.shell(&format!("tar czf index/{folder}.tar.gz {folder}"));
        self.publish("tool", "1.0", PURE, "");
        self.publish("plugin", "1.0", PURE, "");
    }
}

#[test]
#[ignore = "needs mmdebstrap, pip and Debian's packages"]
fn pip_takes_the_newest_that_the_guest_can_run_and_says_which() {
    let project = Project::with_index();
    // Debian has `six` and `installer`, whatever the index has.
    project.publish("plot", "2.0", PURE, "'six>=1.10' installer 'risc; platform_machine==\"riscv64\"' 'gone; python_version<\"3.13\"'");
    project.publish("plot", "1.0", PURE, "");
    project.publish("six", "99", FOR_X86, "");
    project.publish("risc", "1.0", "cp313-cp313-manylinux_2_39_riscv64", "");
    project.publish("shell", "2.0", PURE, "native");
    project.publish("shell", "1.0", PURE, "plain");
    project.publish("native", "2.0", FOR_X86, "");
    project.publish_source("native", "2.0");
    project.publish_source("native", "0.1");
    project.publish("plain", "1.0", PURE, "");
    project.publish_source("plain", "2.0");
    for _ in 0..2 {
        let built = project.build(
            "--package python3-six --pip plot,shell",
            "python3 -c 'import plot, risc, shell, plain, tests'",
        );
        built.warned_of(&["pip has taken shell 1.0, which is older than 2.0: there is no riscv64 wheel for the newest native"]);
        for line in [
            "from PyPI: plain 2.0, plot 2.0, risc 1.0, shell 1.0\n",
            "from Debian, for pip: installer ",
        ] {
            assert!(built.stderr.contains(line), "{built:?}");
        }
    }
    assert_eq!(project.printed(), "plot 2.0\nrisc 1.0\nshell 1.0\nplain 2.0\n");

    project.publish("picky", "1.0", PURE, "'plot<2'");
    for (requirements, parts) in [
        ("shell==2.0", &["native is not pure Python", "--package python3-native"][..]),
        ("picky,plot==2.0", &["conflict", "picky 1.0 needs plot<2", "the job needs plot==2.0"]),
        ("six=1.16", &["`six=1.16` is not a package of PyPI", "sympy==1.13"]),
        ("nothing", &["PyPI has no package nothing"]),
        ("native==7", &["PyPI has no package native==7"]),
    ] {
        project
            .build(&format!("--package python3-six --pip {requirements}"), "true")
            .failed_with(parts);
    }
    assert!(!project.path("ran").exists(), "a package's code has run on the host");
}

#[test]
#[ignore = "needs mmdebstrap, pip and Debian's packages"]
fn what_pip_chose_from_one_index_is_not_taken_for_another() {
    for version in ["1.0", "2.0"] {
        let project = Project::with_index();
        project.publish("twin", version, PURE, "");
        let built = project.build("--package python3-six --pip twin", "true");
        assert!(built.stderr.contains(&format!("from PyPI: twin {version}\n")), "{built:?}");
    }
}
