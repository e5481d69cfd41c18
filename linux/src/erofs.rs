//! Writing a tree of files as an EROFS image, with nothing compressed.
//!
//! Each file starts on a page of its own, so its pages are the same in every image, and travel to a
//! node only once. The layout is that of `fs/erofs/erofs_fs.h` in Linux.

use crate::{
    At, Error, ErrorKind,
    files::{Content, Files, Kind, Node, Special},
};
use std::{
    collections::HashMap,
    fs::File,
    io::{BufWriter, Write},
    os::unix::ffi::OsStrExt,
    path::Path,
};

const BLOCK: usize = 4096;
const SUPERBLOCK: usize = 1024;
const MAGIC: u32 = 0xe0f5_e1e2;
/// An inode's number is its offset in these units.
const SLOT: usize = 32;
const INODE: usize = 64;
const ENTRY: usize = 12;
const MAX_NAME: usize = 255;
/// The bits of an inode's format: it has the long form, and its data follows it.
const EXTENDED: u16 = 1;
const INLINE: u16 = 2 << 1;

struct Inode<'a> {
    node: &'a Node,
    /// For a folder: each name with its inode's index, in order.
    entries: Vec<(&'a [u8], usize)>,
    /// How many names lead to it, unless it is a folder.
    links: usize,
    offset: usize,
}

impl<'a> Inode<'a> {
    fn new(node: &'a Node) -> Self {
        Self { node, entries: Vec::new(), links: 0, offset: 0 }
    }

    /// The type in a folder's entry.
    fn entry_type(&self) -> u8 {
        match self.node.kind {
            Kind::File(_) => 1,
            Kind::Folder => 2,
            Kind::Special(Special::CharacterDevice(_)) => 3,
            Kind::Special(Special::BlockDevice(_)) => 4,
            Kind::Special(Special::Fifo) => 5,
            Kind::Link(_) => 7,
        }
    }

    fn content(&self, all: &[Inode]) -> Content {
        match &self.node.kind {
            Kind::File(content) => content.clone(),
            Kind::Link(target) => Content::Bytes(target.as_os_str().as_bytes().into()),
            Kind::Folder => Content::Bytes(listing(&self.entries, all).into()),
            Kind::Special(_) => Content::Bytes([].into()),
        }
    }

    fn is_inline(&self, content: &Content) -> bool {
        matches!(self.node.kind, Kind::Folder | Kind::Link(_))
            && content.len() as usize <= BLOCK - INODE
    }
}

/// Each block of a folder has its entries, and then their names.
fn listing(mut entries: &[(&[u8], usize)], all: &[Inode]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while !entries.is_empty() {
        bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
        let ends = entries.iter().scan(0, |end, (name, _)| {
            *end += ENTRY + name.len();
            Some(*end)
        });
        let (block, rest) = entries.split_at(ends.take_while(|end| *end <= BLOCK).count());
        let mut name_offset = ENTRY * block.len();
        for (name, index) in block {
            bytes.extend(((all[*index].offset / SLOT) as u64).to_le_bytes());
            bytes.extend((name_offset as u16).to_le_bytes());
            bytes.extend([all[*index].entry_type(), 0]);
            name_offset += name.len();
        }
        block.iter().for_each(|(name, _)| bytes.extend(*name));
        entries = rest;
    }
    bytes
}

fn inodes<'a>(files: &'a Files, top: &'a Node) -> Result<Vec<Inode<'a>>, Error> {
    let mut all = vec![Inode { entries: vec![(b".", 0), (b"..", 0)], ..Inode::new(top) }];
    let mut hard_links = HashMap::new();
    let mut folders = HashMap::from([(Path::new(""), 0)]);
    for (path, node) in files.iter() {
        let name = path.file_name().unwrap_or_default().as_bytes();
        let Some(&parent) = path.parent().and_then(|parent| folders.get(parent)) else { continue };
        if name.len() > MAX_NAME || name.contains(&0) {
            return Err(Error::new(
                ErrorKind::InvalidFile,
                format_args!("Linux takes no file named {}; rename it", path.display()),
            ));
        }
        let index = match node.inode {
            Some(number) => *hard_links.entry(number).or_insert(all.len()),
            None => all.len(),
        };
        if index == all.len() {
            all.push(Inode::new(node));
        }
        all[index].links += 1;
        all[parent].entries.push((name, index));
        if node.kind == Kind::Folder {
            all[index].entries = vec![(b".", index), (b"..", parent)];
            folders.insert(path, index);
        }
    }
    all.iter_mut().for_each(|inode| inode.entries.sort_unstable());
    let mut end = SUPERBLOCK + 128;
    for index in 0..all.len() {
        let content = all[index].content(&all);
        let length =
            INODE + if all[index].is_inline(&content) { content.len() as usize } else { 0 };
        all[index].offset =
            if end % BLOCK + length > BLOCK { end.next_multiple_of(BLOCK) } else { end };
        end = (all[index].offset + length).next_multiple_of(SLOT);
    }
    Ok(all)
}

/// Whether an image starts with the block `head`.
pub(crate) fn is_image(head: &[u8; BLOCK]) -> bool {
    head[SUPERBLOCK..].starts_with(&MAGIC.to_le_bytes())
}

/// Writes the image, and returns its size.
pub(crate) fn write(files: &Files, image: &Path) -> Result<u64, Error> {
    let top = Node::folder();
    let all = inodes(files, &top)?;
    let mut head = vec![0; (all[all.len() - 1].offset + 1).next_multiple_of(BLOCK)];
    let mut blocks = (head.len() / BLOCK) as u32;
    let mut data = Vec::new();
    for (index, inode) in all.iter().enumerate() {
        let content = inode.content(&all);
        let attributes = inode.node.attributes;
        let is_inline = inode.is_inline(&content);
        let block_or_device = match inode.node.kind {
            Kind::Special(Special::CharacterDevice(device) | Special::BlockDevice(device)) => {
                let [major, minor] = device;
                minor & 0xff | (major & 0xfff) << 8 | (minor & !0xff) << 12
            }
            Kind::Special(Special::Fifo) => 0,
            Kind::File(_) | Kind::Folder | Kind::Link(_) if is_inline => 0,
            Kind::File(_) | Kind::Folder | Kind::Link(_) => {
                data.push(content.clone());
                let after = blocks.saturating_add(content.len().div_ceil(BLOCK as u64) as u32);
                std::mem::replace(&mut blocks, after)
            }
        };
        let folders =
            inode.entries.iter().filter(|(_, index)| all[*index].node.kind == Kind::Folder);
        let fields: [&[u8]; 12] = [
            &(EXTENDED | if is_inline { INLINE } else { 0 }).to_le_bytes(),
            &[0; 2],
            &u32::from(inode.node.kind.mode_bits() | attributes.mode & 0o7777).to_le_bytes(),
            &content.len().to_le_bytes(),
            &block_or_device.to_le_bytes(),
            &(index as u32).to_le_bytes(),
            &attributes.owner[0].to_le_bytes(),
            &attributes.owner[1].to_le_bytes(),
            &u128::from(attributes.time).to_le_bytes()[..12],
            &(folders.count().max(inode.links) as u32).to_le_bytes(),
            &[0; 16],
            &if is_inline { content.head(BLOCK as u64)? } else { Vec::new() },
        ];
        put(&mut head, inode.offset, &fields.concat());
    }
    put(&mut head, SUPERBLOCK, &MAGIC.to_le_bytes());
    put(&mut head, SUPERBLOCK + 12, &[BLOCK.ilog2() as u8]);
    put(&mut head, SUPERBLOCK + 14, &((all[0].offset / SLOT) as u16).to_le_bytes());
    put(&mut head, SUPERBLOCK + 16, &(all.len() as u64).to_le_bytes());
    put(&mut head, SUPERBLOCK + 36, &blocks.to_le_bytes());

    let mut file = BufWriter::with_capacity(1 << 20, File::create(image).at(image)?);
    file.write_all(&head).at(image)?;
    for content in data {
        content.copy(&mut file, image)?;
        let padding = content.len().next_multiple_of(BLOCK as u64) - content.len();
        file.write_all(&[0; BLOCK][..padding as usize]).at(image)?;
    }
    file.flush().at(image)?;
    Ok(u64::from(blocks) * BLOCK as u64)
}

fn put(bytes: &mut [u8], offset: usize, field: &[u8]) {
    bytes[offset..offset + field.len()].copy_from_slice(field);
}
