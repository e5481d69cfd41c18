//! The memory tree: pages under four levels of 64-way nodes, shared between states until written.
//! Each page and node holds the labels of its part of the binary Merkle tree.

use super::page_file::StoredPage;
use prt_protocol::Hash;
use prt_verifier::internal::merkle::{
    FANOUT, NODE_HEIGHT, PAGE_BYTES, PAGE_HEIGHT, PageData, TOP, height_of,
    keccak::{self, BLANK},
    zero_label,
};
use std::{borrow::Cow, sync::Arc};

pub(crate) static ZERO_PAGE: PageData = [0; PAGE_BYTES];

/// How many pages a subtree spans.
pub(crate) const fn pages_under(level: u32) -> u32 {
    1 << (NODE_HEIGHT * level)
}

fn zero_labels<const N: usize>(level: u32) -> [Hash; N] {
    std::array::from_fn(|at| {
        at.checked_ilog2().map_or(BLANK, |depth| zero_label(height_of(level) - depth))
    })
}

#[derive(Clone)]
pub(crate) struct Page {
    pub data: PageData,
    pub labels: [Hash; 2 << PAGE_HEIGHT],
}

impl Page {
    pub fn new(data: &PageData) -> Self {
        Self { data: *data, labels: keccak::labels_over_data(data) }
    }
}

#[derive(Clone)]
pub(crate) struct Node {
    pub children: [Tree; FANOUT],
    pub labels: [Hash; 2 * FANOUT],
}

/// A subtree. Its level follows from its depth, and is not stored. One that has become all zeros again may
/// still be a page or a node, so only its label tells whether it is zero.
#[derive(Clone, Default)]
pub(crate) enum Tree {
    #[default]
    Zero,
    Page(Arc<Page>),
    /// A page that is on disk. Only its top label is kept in memory.
    Stored(Arc<StoredPage>),
    Node(Arc<Node>),
}

impl Tree {
    /// The root over these pages, which are in ascending order.
    pub fn over(mut subtrees: Vec<(u32, Self)>) -> Self {
        for below in 0..TOP {
            let by_parent = subtrees.chunk_by_mut(|a, b| a.0 >> NODE_HEIGHT == b.0 >> NODE_HEIGHT);
            let parent = |siblings: &mut [(u32, Self)]| {
                let index = siblings[0].0 >> NODE_HEIGHT;
                let mut children = [const { Self::Zero }; FANOUT];
                for (at, child) in siblings {
                    children[*at as usize % FANOUT] = std::mem::take(child);
                }
                let mut labels = std::array::from_fn(|at| children[at % FANOUT].label(below));
                keccak::fill_labels(&mut labels);
                (index, Self::Node(Arc::new(Node { children, labels })))
            };
            subtrees = by_parent.map(parent).collect();
        }
        subtrees.pop().map_or(Self::Zero, |root| root.1)
    }

    pub fn label(&self, level: u32) -> Hash {
        match self {
            Self::Zero => zero_label(height_of(level)),
            Self::Page(page) => page.labels[1],
            Self::Stored(stored) => stored.label,
            Self::Node(node) => node.labels[1],
        }
    }

    pub fn child(&self, index: usize) -> &Self {
        match self {
            Self::Node(node) => &node.children[index],
            _ => &Self::Zero,
        }
    }

    /// The content of a subtree of level 0.
    pub fn data(&self) -> Cow<'_, PageData> {
        match self {
            Self::Page(page) => Cow::Borrowed(&page.data),
            Self::Stored(stored) => Cow::Owned(stored.read()),
            _ => Cow::Borrowed(&ZERO_PAGE),
        }
    }

    /// From the root, the subtree of `level` that holds `page`.
    pub fn descend(&self, level: u32, page: u32) -> &Self {
        (level..TOP)
            .rev()
            .fold(self, |tree, below| tree.child((page / pages_under(below)) as usize % FANOUT))
    }

    pub fn page(&self, page: u32) -> &Self {
        self.descend(0, page)
    }

    /// Reads a range that lies within the address space.
    pub fn read(&self, mut address: u64, mut buffer: &mut [u8]) {
        while !buffer.is_empty() {
            let data = self.page((address / PAGE_BYTES as u64) as u32).data();
            let rest = &data[address as usize % PAGE_BYTES..];
            let (head, tail) = buffer.split_at_mut(rest.len().min(buffer.len()));
            head.copy_from_slice(&rest[..head.len()]);
            address += head.len() as u64;
            buffer = tail;
        }
    }

    /// From the root, the label of any node of the binary tree.
    pub fn label_at(&self, height: u32, index: u32) -> Hash {
        let level = height.saturating_sub(PAGE_HEIGHT).div_ceil(NODE_HEIGHT);
        let width = 1 << (height_of(level) - height);
        let at = (width + index % width) as usize;
        match self.descend(level, index << height >> PAGE_HEIGHT) {
            Self::Zero => zero_label(height),
            Self::Page(page) => page.labels[at],
            Self::Stored(stored) => Page::new(&stored.read()).labels[at],
            Self::Node(node) => node.labels[at],
        }
    }

    /// This subtree as a page that no other state shares. A stored page becomes zeros, and must be
    /// written whole.
    pub fn page_mut(&mut self) -> &mut Page {
        if !matches!(self, Self::Page(_)) {
            *self = Self::Page(Arc::new(Page { data: ZERO_PAGE, labels: zero_labels(0) }));
        }
        let Self::Page(page) = self else { unreachable!("just made a page") };
        Arc::make_mut(page)
    }

    /// This subtree as a node that no other state shares.
    pub fn node_mut(&mut self, level: u32) -> &mut Node {
        if !matches!(self, Self::Node(_)) {
            let children = [const { Self::Zero }; FANOUT];
            *self = Self::Node(Arc::new(Node { children, labels: zero_labels(level) }));
        }
        let Self::Node(node) = self else { unreachable!("just made a node") };
        Arc::make_mut(node)
    }

    /// Calls `visit`, in order, on each page of this root that differs from `other`'s, until it
    /// fails.
    pub fn try_differences<'a, E>(
        &'a self,
        other: &Self,
        visit: &mut impl FnMut(u32, &'a Self) -> Result<(), E>,
    ) -> Result<(), E> {
        self.differences_under(other, TOP, 0, visit)
    }

    pub fn differences<'a>(&'a self, other: &Self, mut visit: impl FnMut(u32, &'a Self)) {
        let Ok(()) =
            self.try_differences::<std::convert::Infallible>(other, &mut |page, content| {
                visit(page, content);
                Ok(())
            });
    }

    /// The size of the pages of this root that differ from `other`'s.
    pub fn differing_bytes(&self, other: &Self) -> u64 {
        let mut bytes = 0;
        self.differences(other, |_, _| bytes += PAGE_BYTES as u64);
        bytes
    }

    fn differences_under<'a, E>(
        &'a self,
        other: &Self,
        level: u32,
        first: u32,
        visit: &mut impl FnMut(u32, &'a Self) -> Result<(), E>,
    ) -> Result<(), E> {
        if self.is_same(other) || self.label(level) == other.label(level) {
            return Ok(());
        }
        let Some(below) = level.checked_sub(1) else { return visit(first, self) };
        (0..FANOUT).try_for_each(|index| {
            let first = first + index as u32 * pages_under(below);
            self.child(index).differences_under(other.child(index), below, first, visit)
        })
    }

    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Zero, Self::Zero) => true,
            (Self::Page(ours), Self::Page(theirs)) => Arc::ptr_eq(ours, theirs),
            (Self::Stored(ours), Self::Stored(theirs)) => Arc::ptr_eq(ours, theirs),
            (Self::Node(ours), Self::Node(theirs)) => Arc::ptr_eq(ours, theirs),
            _ => false,
        }
    }

    /// The host memory that this holds and `other` does not hold in the same place.
    pub fn unshared_bytes(&self, other: &Self) -> usize {
        match self {
            _ if self.is_same(other) => 0,
            Self::Zero => 0,
            Self::Page(_) => size_of::<Page>(),
            Self::Stored(_) => size_of::<StoredPage>(),
            Self::Node(node) => {
                let children = node.children.iter().enumerate();
                let below = children.map(|(index, child)| child.unshared_bytes(other.child(index)));
                size_of::<Node>() + below.sum::<usize>()
            }
        }
    }
}
