/* Shows the input's archive to Linux. Once that has been checked, this writes an EROFS image with the one folder
 * `input`. The image has only inodes and folders, and takes each file's content from the drive as its second device.
 * So an input may be larger than RAM, and Linux parses nothing that the submitter wrote. */
#include "archive.h"

/* The layout is that of `fs/erofs/erofs_fs.h` in Linux, with blocks of 512 bytes. */
enum { SUPERBLOCK = 1024, DEVICE_SLOT = 1152, SLOT_BYTES = 128, INODES = 1536, INODE_UNIT = 32, HAS_DEVICE_TABLE = 8 };

struct superblock {
    unsigned magic, checksum, compatible_features;
    unsigned char block_bits, extra_slots;
    unsigned short root;
    word inodes, time;
    unsigned nanoseconds, blocks, metadata_block, attribute_block;
    char uuid[16], label[16];
    unsigned features;
    unsigned short compressors, extra_devices, device_slot;
};
struct device_slot { char tag[64]; unsigned blocks, first_block; };
struct inode {
    unsigned short format, attributes, mode, unused;
    word size;
    unsigned block, number, user, group;
    word time;
    unsigned nanoseconds, links, spare[4];
};
struct __attribute__((packed)) folder_entry { word inode; unsigned short name_offset; char type, unused; };

/* A name in a folder. Inode 0 is the image's root, and each node's inode is one more than its number. */
struct child { const char *name; word length, inode; };

struct image {
    char *bytes;
    word length;
    struct inode *inodes;
};

static word inode_address(word inode) {
    return (INODES + inode * sizeof(struct inode)) / INODE_UNIT;
}

static int is_folder(const struct inode *inode) {
    return inode->mode >> 12 == 4;
}

/* Adds a child to the `count` sorted `children`. Only "." and ".." have to move. */
static void insert(struct child *children, word *count, const char *name, word length, word inode) {
    word at = (*count)++;
    for (; at && compare_parts(children[at - 1].name, children[at - 1].length, name, length) > 0; at--)
        children[at] = children[at - 1];
    children[at] = (struct child){name, length, inode};
}

/* Appends a folder's blocks. Each has entries, and then their names. */
static void write_folder(struct image *image, word number, word parent, struct child *children, word count) {
    struct inode *inode = &image->inodes[number];
    insert(children, &count, ".", 1, number);
    insert(children, &count, "..", 2, parent);
    inode->block = image->length / BLOCK;
    inode->links = 0;
    while (count) {
        word fitting = 0;
        for (word used = 0; fitting < count; fitting++)
            if ((used += sizeof(struct folder_entry) + children[fitting].length) > BLOCK) break;
        char *block = image->bytes + image->length;
        word offset = fitting * sizeof(struct folder_entry);
        for (word at = 0; at < fitting; at++, children++, count--) {
            int folder = is_folder(&image->inodes[children->inode]);
            ((struct folder_entry *)block)[at] = (struct folder_entry){inode_address(children->inode), offset, 1 + folder, 0};
            inode->links += folder;
            copy(block + offset, children->name, children->length);
            offset += children->length;
        }
        inode->size = image->length + offset - (word)inode->block * BLOCK;
        image->length += BLOCK;
    }
}

static void write_folders(struct image *image, const struct node *nodes, word count) {
    struct child *children = allocate((count + 3) * sizeof *children);
    children[0] = (struct child){"input", 5, 1};
    write_folder(image, 0, 0, children, 1);
    for (word number = 0; number <= count; number++) {
        if (!is_folder(&image->inodes[1 + number])) continue;
        word found = 0;
        for (word child = nodes[number].first_child; child; child = nodes[child].next_sibling) {
            const struct node *node = &nodes[child];
            children[found++] = (struct child){node->name + node->part_start, node->name_length - node->part_start, 1 + child};
        }
        write_folder(image, 1 + number, number ? 1 + nodes[number].parent : 0, children, found);
    }
}

/* Prints the image, or nothing if the drive is empty. */
_Noreturn void describe_input(const char *drive, word length, word file_time) {
    const struct archive *archive = (const struct archive *)drive;
    if (!archive->magic) exit_with(0);
    const char *fault = check_header(archive, length);
    struct node *nodes = fault ? 0 : allocate((archive->count + 1) * sizeof *nodes);
    if (fault || (fault = check_entries(archive, length, nodes))) fail("the input drive is refused: ", fault, GUEST_FAILED);

    word inodes = archive->count + 2;
    /* No name takes more than a block in its folder, nor do "." and "..". */
    word most_blocks = (INODES + inodes * (sizeof(struct inode) + 3 * BLOCK)) / BLOCK + 1;
    struct image image = {allocate(most_blocks * BLOCK + PAGE), round_up(INODES + inodes * sizeof(struct inode), BLOCK), 0};
    image.inodes = (struct inode *)(image.bytes + INODES);
    /* The drive's blocks are numbered from there on. */
    word drive_block = most_blocks;
    if ((drive_block + length / BLOCK) >> 32) fail("the input drive is refused: ", "it has too many files\n", GUEST_FAILED);
    for (word number = 0; number < inodes; number++) {
        struct inode *inode = &image.inodes[number];
        const struct entry *entry = number < 2 ? 0 : nodes[number - 1].entry;
        inode->format = 1;
        inode->number = number;
        inode->time = file_time;
        inode->links = 1;
        inode->mode = 040755;
        if (!entry || entry->kind == FOLDER) continue;
        inode->mode = entry->kind == EXECUTABLE ? 0100755 : 0100644;
        inode->size = entry->length;
        inode->block = drive_block + entry->start / BLOCK;
    }
    write_folders(&image, nodes, archive->count);

    struct superblock *superblock = (struct superblock *)(image.bytes + SUPERBLOCK);
    superblock->magic = 0xe0f5e1e2;
    superblock->block_bits = 9;
    superblock->root = inode_address(0);
    superblock->inodes = inodes;
    superblock->blocks = image.length / BLOCK;
    superblock->features = HAS_DEVICE_TABLE;
    superblock->extra_devices = 1;
    superblock->device_slot = DEVICE_SLOT / SLOT_BYTES;
    struct device_slot *slot = (struct device_slot *)(image.bytes + DEVICE_SLOT);
    slot->blocks = length / BLOCK;
    slot->first_block = drive_block;
    /* Linux reads the image in whole pages. */
    for (word at = 0, end = round_up(image.length, PAGE); at < end;) {
        long count = CALL(WRITE, 1, image.bytes + at, end - at);
        if (count <= 0) fail("the input's folders", " do not fit in RAM\n", GUEST_FAILED);
        at += count;
    }
    exit_with(0);
}
