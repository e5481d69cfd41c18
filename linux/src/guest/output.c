/* Stores the current folder on the output drive, as an indexed archive. */
#include "archive.h"

/* `init.sh` takes this exit status for a full drive. */
enum { FULL = 3 };
enum { AT_SYMLINK_NOFOLLOW = 0x100 };

struct status { word device, inode; unsigned mode, links, owner[2]; word special, unused, size, rest[9]; };
struct folder_entry { word inode, offset; unsigned short length; char type, name[]; };

struct item {
    struct entry entry;
    const char *name;
    word name_length, device, inode, links;
    /* For a hard link: the first name of its file. */
    const struct item *same;
};

/* All that is below the current folder. The drive's size bounds it. */
struct listing {
    struct item *items;
    char *names;
    word count, names_length, room;
};

static void add(struct listing *listing, const struct item *folder, const char *part) {
    word part_length = length_until(part, 0), start = folder ? folder->name_length + 1 : 0;
    if (!compare_parts(part, part_length, ".", 1) || !compare_parts(part, part_length, "..", 2)) return;
    word length = start + part_length;
    if (length > MAX_NAME) fail("a name in /output", " is longer than 4,095 bytes\n", GUEST_FAILED);
    if (sizeof(struct entry) + length + 1 > listing->room) exit_with(FULL);
    listing->room -= sizeof(struct entry) + length + 1;
    char *name = listing->names + listing->names_length;
    listing->names_length += length + 1;
    if (folder) copy(name, folder->name, start - 1), name[start - 1] = '/';
    copy(name + start, part, part_length);

    struct status status;
    if (call(FSTATAT, AT_FDCWD, (word)name, (word)&status, AT_SYMLINK_NOFOLLOW, 0, 0) < 0)
        fail("a file of /output", " cannot be read\n", GUEST_FAILED);
    struct item *item = &listing->items[listing->count++];
    item->name = name;
    item->name_length = length;
    hash_name(name, length, &item->entry.key);
    item->entry.kind = status.mode >> 12 == 4 ? FOLDER : OTHER;
    if (status.mode >> 12 != 8) return;
    item->entry.kind = status.mode & 0100 ? EXECUTABLE : FILE;
    item->entry.length = status.size;
    item->device = status.device;
    item->inode = status.inode;
    item->links = status.links;
}

static void add_folder(struct listing *listing, const struct item *folder) {
    word buffer[PAGE];
    long file = CALL(OPENAT, AT_FDCWD, folder ? folder->name : ".", 0), length;
    while ((length = CALL(GETDENTS, file, buffer, sizeof buffer)) > 0) {
        for (long at = 0; at < length;) {
            const struct folder_entry *entry = (const struct folder_entry *)((char *)buffer + at);
            add(listing, folder, entry->name);
            at += entry->length;
        }
    }
    if (length < 0) fail("a folder of /output", " cannot be read\n", GUEST_FAILED);
    CALL(CLOSE, file, 0, 0);
}

typedef int comparison(const struct item *, const struct item *);

/* Each folder comes right before what is in it. */
static int by_name(const struct item *left, const struct item *right) {
    const unsigned char *ours = (const unsigned char *)left->name, *theirs = (const unsigned char *)right->name;
    while (*ours && *ours == *theirs) ours++, theirs++;
    return (*ours == '/' ? 1 : 2 * *ours) - (*theirs == '/' ? 1 : 2 * *theirs);
}

static int by_key(const struct item *left, const struct item *right) {
    return compare_keys(&left->entry.key, &right->entry.key);
}

static int by_inode(const struct item *left, const struct item *right) {
    if (left->device != right->device) return left->device < right->device ? -1 : 1;
    if (left->inode != right->inode) return left->inode < right->inode ? -1 : 1;
    return by_name(left, right);
}

/* A merge sort. `spare` has room for as many. */
static void sort(struct item **items, struct item **spare, word count, comparison *compare) {
    if (count < 2) return;
    word half = count / 2;
    sort(items, spare, half, compare);
    sort(items + half, spare, count - half, compare);
    for (word at = 0, left = 0, right = half; at < count; at++) {
        int takes_left = right == count || (left < half && compare(items[left], items[right]) <= 0);
        spare[at] = takes_left ? items[left++] : items[right++];
    }
    for (word at = 0; at < count; at++) items[at] = spare[at];
}

static void find_hard_links(const struct listing *listing, struct item **order, struct item **spare) {
    word count = 0;
    for (word at = 0; at < listing->count; at++)
        if (listing->items[at].links > 1) order[count++] = &listing->items[at];
    sort(order, spare, count, by_inode);
    for (word at = 1; at < count; at++) {
        const struct item *before = order[at - 1];
        if (before->device == order[at]->device && before->inode == order[at]->inode)
            order[at]->same = before->same ? before->same : before;
    }
}

/* Puts a file's content at the offset `free` or later, and returns where it ends. */
static word write_content(struct item *item, char *drive, word length, word free) {
    struct entry *entry = &item->entry;
    /* A large file starts on a page, so that its pages are the same chunks wherever it is. */
    entry->start = round_up(free, entry->length < PAGE ? BLOCK : PAGE);
    if (entry->length > length - entry->start) exit_with(FULL);
    long file = CALL(OPENAT, AT_FDCWD, item->name, 0);
    for (word done = 0; done < entry->length;) {
        long count = CALL(READ, file, drive + entry->start + done, entry->length - done);
        if (count <= 0) fail("a file of /output", " cannot be read\n", GUEST_FAILED);
        done += count;
    }
    CALL(CLOSE, file, 0, 0);
    return entry->start + entry->length;
}

/* The header comes last, so that a part of an archive does not pass for the output. */
_Noreturn void store_output(char *drive, word length) {
    struct archive *archive = (struct archive *)drive;
    for (word at = 0; at < BLOCK; at++) drive[at] = 0;
    word most = length / sizeof(struct entry);
    struct listing listing = {allocate(most * sizeof(struct item)), allocate(length), 0, 0, length - sizeof *archive};
    add_folder(&listing, 0);
    for (word at = 0; at < listing.count; at++)
        if (listing.items[at].entry.kind == FOLDER) add_folder(&listing, &listing.items[at]);

    word count = listing.count;
    struct item **order = allocate(2 * count * sizeof *order), **spare = order + count;
    find_hard_links(&listing, order, spare);
    for (word at = 0; at < count; at++) order[at] = &listing.items[at];
    sort(order, spare, count, by_name);
    word free = length - listing.room;
    for (word at = 0; at < count; at++) {
        struct item *item = order[at];
        if (item->same) item->entry.start = item->same->entry.start;
        else if (item->links) free = write_content(item, drive, length, free);
    }
    char *name = (char *)&archive->entries[count];
    for (word at = 0; at < count; name += order[at++]->name_length + 1)
        copy(name, order[at]->name, order[at]->name_length + 1);
    sort(order, spare, count, by_key);
    for (word at = 0; at < count; at++) archive->entries[at] = order[at]->entry;
    archive->count = count;
    archive->magic = ARCHIVE_MAGIC;
    exit_with(0);
}
