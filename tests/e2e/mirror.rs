//! A signed Debian mirror on loopback, which a test fills and updates.

use crate::building::Project;
use std::{
    fs::File,
    io::{self, BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

/// Writes the index of the archive `$1` for the suite `$2`. The kernel's package stands in for the one that would
/// depend on it, and needs nothing.
const PUBLISH: &str = r#"export GNUPGHOME=$PWD/gpg; trap 'gpgconf --kill gpg-agent' EXIT
[ -d gpg ] || { mkdir -m 700 gpg; gpg --batch --passphrase '' --quick-generate-key mirror ed25519; gpg --export > keyring.gpg; }
cd $1; index=main/binary-riscv64/Packages; mkdir -p dists/$2/${index%/*}
for deb in $(find pool -name '*.deb'); do
    case $deb in
        */linux-*) dpkg-deb -f $deb Package Version Architecture; echo 'Provides: linux-image-riscv64' ;;
        *) dpkg-deb -f $deb ;;
    esac
    printf 'Filename: %s\nSize: %s\nSHA256: %.64s\n\n' $deb $(stat -Lc %s $deb) "$(sha256sum $deb)"
done > dists/$2/$index
cd dists/$2
printf 'Codename: %s\nArchitectures: riscv64\nComponents: main\nDate: %s\nSHA256:\n %.64s %s %s\n' \
    $2 "$(date -Ru)" "$(sha256sum $index)" $(stat -c %s $index) $index | gpg --clearsign > InRelease"#;

impl Project {
    pub fn publish_suite(&self, archive: &str, suite: &str) {
        self.shell(&format!("set -- {archive} {suite}\n{PUBLISH}"));
    }
}

/// Serves a folder over HTTP until it is dropped.
pub struct Server {
    pub address: SocketAddr,
    is_stopped: Arc<AtomicBool>,
}

impl Server {
    pub fn new(folder: &Path) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { address: listener.local_addr().unwrap(), is_stopped: Arc::default() };
        let is_stopped = server.is_stopped.clone();
        let folder = folder.to_owned();
        std::thread::spawn(move || {
            for stream in
                listener.incoming().flatten().take_while(|_| !is_stopped.load(Ordering::SeqCst))
            {
                let _ = answer(stream, &folder);
            }
        });
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

fn answer(mut stream: TcpStream, folder: &Path) -> io::Result<()> {
    let request: Vec<_> = BufReader::new(&stream)
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let path = request.first().and_then(|line| line.split(' ').nth(1)).unwrap_or("/");
    match File::open(folder.join(&path.replace("%2b", "+")[1..])) {
        Ok(mut file) => {
            write!(
                stream,
                "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
                file.metadata()?.len()
            )?;
            io::copy(&mut file, &mut stream).map(drop)
        }
        Err(_) => write!(
            stream,
            "HTTP/1.1 404 Not Found\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
        ),
    }
}
