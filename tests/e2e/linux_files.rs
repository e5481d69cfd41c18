//! What of a user's folders and setup gets into a Linux job, and what stays out.

use crate::building::Project;
use std::os::unix::net::UnixListener;

#[test]
fn a_prt_key_is_refused_wherever_it_is() {
    let project = Project::new();
    project.prt("id --data-dir me --json").json(0);
    project.shell(
        "mkdir copy links; cp me/key copy/notes.txt; ln -s ../me links/other; tar cf backup.tar me",
    );
    // The key lies across the end of the first MiB.
    project.shell("mkdir large; head -c 1048570 /dev/zero | cat - me/key > large/dump");
    for (flags, file) in [
        ("--input .", "backup.tar"),
        ("--input large", "large/dump"),
        ("--input . --exclude *.tar --exclude copy --exclude l*", "me/key"),
        ("--input me/key", "me/key"),
        ("--root copy", "copy/notes.txt"),
        ("--input links", "links/other/key"),
        ("--root links", "links/other/key"),
    ] {
        project.build(&format!("{flags} --cache cache"), "true").failed_with(&[
            file,
            "secret prt key",
            "--exclude",
        ]);
    }
    let command = format!("echo '{}' > key", String::from_utf8(project.read("me/key")).unwrap());
    project.build("--cache cache", &command).failed_with(&["the command holds a secret prt key"]);
    project
        .build_with("--cache cache --run true --setup", &[&command])
        .failed_with(&["the setup command holds a secret prt key"]);
    assert!(!project.path("job").exists() && !project.path("cache").exists());
}

#[test]
fn an_ignore_file_or_a_pattern_that_cannot_be_read_is_refused() {
    let project = Project::new();
    for (text, cause) in [
        (&b"\xff\xfem\0e\0"[..], "UTF-16"),
        (b"m\0e\0", "not in UTF-8"),
        (b"a\rme\r", "CR alone"),
        (b"[z-a]", "[z-a]"),
    ] {
        project.write("data/.prtignore", text);
        project.build("--input data", "true").failed_with(&["data/.prtignore", cause]);
    }
    project.build("--exclude [z-a]", "true").failed_with(&["cannot exclude", "[z-a]"]);
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn private_files_are_named_and_excluded_ones_stay_out() {
    let project = Project::new();
    project.prt("id --data-dir data/me --json").json(0);
    project
        .write("data/.prtignore", "\u{feff}me/\r\n# a comment\r\n*.log\r\n!kept.log\r\n/top\r\n");
    project.write("data/deep/.prtignore", "!own.log\n.prtignore");
    project.write("data/deploy", "-----BEGIN OPENSSH PRIVATE KEY-----\n");
    for name in [
        ".env",
        ".git/HEAD",
        "a.log",
        "kept.log",
        "top",
        "deep/top",
        "deep/own.log",
        "deep/b.log",
        "big/x",
    ] {
        project.write(&format!("data/{name}"), "1");
    }
    project.write("outside", "22");
    project.shell("ln -s ../outside data/out; ln -s kept.log data/in; ln -s a.log data/back");
    project.write("data/conf/.prtignore", "token\n.prtignore");
    project.write("data/conf/token", "1");
    project.write("data/conf/named", "1");
    project.shell("ln -s conf/token data/alias; ln -s conf data/current");
    let built = project.build(
        "--input data --exclude ./big --exclude /.prtignore --exclude data/top --exclude conf/named --exclude !a.log",
        "find . -type f | sort",
    );
    built.warned_of(&[
        "data/.env looks private",
        "data/.git looks private",
        "data/deploy holds a private key",
        "data/out leads out of the folder, and the job gets a copy of /",
        "data/back leads to the excluded a.log, and is left out",
        "data/alias leads to the excluded conf/token",
        "data/current/named leads to the excluded conf/named",
        "the pattern data/top excludes nothing",
    ]);
    let files =
        [".env", ".git/HEAD", "deep/own.log", "deep/top", "deploy", "in", "kept.log", "out"];
    assert_eq!(project.printed(), files.map(|name| format!("./{name}\n")).concat());
    assert_eq!([&built.json(0)["files"], &built.json(0)["bytes"]], [8, 6 + 36 + 2]);
    assert!(built.stderr.contains("packed 8 file(s) of your own, 44 bytes"), "{built:?}");
}

#[test]
#[ignore = "needs mmdebstrap, attr and Debian's packages"]
fn what_a_folder_cannot_bring_is_named_and_the_links_of_a_root_lead_into_the_guest() {
    let project = Project::new();
    for name in [
        "data/.wh.plain",
        "root/opt/tool",
        "root/tools/tool",
        "root/output/early",
        "root/dev/notes",
        "library/code",
    ] {
        project.write(name, format!("{name}\n"));
    }
    let _socket = UnixListener::bind(project.path("data/socket")).unwrap();
    project.shell(
        "mkfifo data/fifo; ln -s gone data/dangling; ln -s . data/loop; setfattr -n user.a -v b data/.wh.plain
         mkdir root/bin; cd root; ln -s tool opt/same; ln -s ../opt/tool bin/moved; ln -s /opt/tool absolute
         ln -s /usr/bin/env opt/env; ln -s $PWD/../library opt/library
         ln -s /proc/version opt/version; ln -s /dev/null opt/null; ln -s /etc/hostname opt/name; ln -s tools sbin",
    );
    let command = "cat .wh.plain /opt/same /bin/moved /absolute /opt/library/code; readlink /opt/same; /opt/env echo riscv
        readlink /opt/version /opt/null /opt/name; cat /sbin/tool; test -x /sbin/ldconfig";
    project.build("--input data --root root", command).warned_of(&[
        "data/fifo is a FIFO",
        "data/socket is a socket",
        "data/dangling is a link that leads nowhere",
        "data/loop is a link to a folder that holds it",
        "data/.wh.plain loses its extended attributes",
        "root/opt/env leads out of the folder, and stays a link to the guest's /usr/bin/env",
        "root/opt/library leads out of the folder, and the job gets a copy",
        "root/opt/version leads out of the folder, and stays a link",
        "root/opt/null leads out of the folder, and stays a link",
        "root/opt/name leads out of the folder, and stays a link",
        "/output/early is hidden",
        "/dev/notes is hidden",
    ]);
    let tool = "root/opt/tool\n".repeat(3);
    let links = "/proc/version\n/dev/null\n/etc/hostname\nroot/tools/tool\n";
    assert_eq!(
        project.printed(),
        format!("data/.wh.plain\n{tool}library/code\ntool\nriscv\n{links}")
    );
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn what_a_setup_makes_arrives_or_is_named_in_each_build() {
    let project = Project::new();
    // Perl is there already, and 5 is the number of `setxattr`.
    let setup = r#"cd /opt; mkfifo fifo; mknod zero c 1 5; echo a > .wh.a; echo b > b; ln b c; touch /output/x /dev/shm/y
        perl -MSocket -e 'socket S, AF_UNIX, SOCK_STREAM, 0; bind S, pack_sockaddr_un("socket") or die;
            @a = qw(b user.a v); syscall(5, @a, 1, 0) == 0 or die $!'
        rm c; ln .wh.a c; sleep 99 &"#;
    let command = "cd /opt; stat -c '%n %F %h' .wh.a c fifo; head -c 3 zero | wc -c; [ c -ef .wh.a ] && [ ! -e /.prt-lost ]";
    for _ in 0..2 {
        project.build_with("", &["--setup", setup, "--run", command]).warned_of(&[
            "/opt/socket is a socket",
            "/opt/b loses its extended attributes",
            "/output/x is left out",
            "/dev/shm/y is left out",
            "1 process(es) of the setup were still running",
        ]);
    }
    assert_eq!(project.printed(), ".wh.a regular file 2\nc regular file 2\nfifo fifo 1\n3\n");
}
