//! The connection to GDB.

use gdbstub::conn::{Connection, ConnectionExt};
use std::{
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    net::TcpStream,
};

const CTRL_C: u8 = 3;

/// A buffered stream. gdbstub's own makes a system call for each byte.
pub struct Link {
    reader: BufReader<TcpStream>,
    writer: BufWriter<TcpStream>,
}

impl Link {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self { reader: BufReader::new(stream.try_clone()?), writer: BufWriter::new(stream) })
    }

    /// Whether GDB has sent Ctrl-C or has gone. While the machine runs, it sends nothing else that matters.
    pub fn is_interrupted(&mut self) -> bool {
        match self.peek() {
            Ok(None) => false,
            Ok(Some(_)) => {
                let has_ctrl_c = self.reader.buffer().contains(&CTRL_C);
                self.reader.consume(self.reader.buffer().len());
                has_ctrl_c
            }
            Err(_) => true,
        }
    }
}

impl Connection for Link {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.writer.write_all(&[byte])
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

impl ConnectionExt for Link {
    fn read(&mut self) -> io::Result<u8> {
        // gdbstub does not flush a lone acknowledgement.
        self.writer.flush()?;
        let mut byte = [0];
        self.reader.read_exact(&mut byte)?;
        Ok(byte[0])
    }

    fn peek(&mut self) -> io::Result<Option<u8>> {
        self.writer.flush()?;
        self.reader.get_ref().set_nonblocking(true)?;
        let first = self.reader.fill_buf().map(|bytes| bytes.first().copied());
        self.reader.get_ref().set_nonblocking(false)?;
        match first {
            Ok(None) => Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            other => other,
        }
    }
}
