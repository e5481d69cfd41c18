/* Checks an input's archive in full. Whoever submitted the job wrote it, and a checker reads only a few of its
 * entries. So each name is looked up as the checker does it. If all are found, they differ, and they are as many as
 * the entries, then the checker can find no other file than the guest. Nothing here makes a system call. */
#include "archive.h"

int compare_keys(const struct key *left, const struct key *right) {
    const unsigned char *ours = (const unsigned char *)left, *theirs = (const unsigned char *)right;
    for (word at = 0; at < sizeof *left; at++)
        if (ours[at] != theirs[at]) return ours[at] - theirs[at];
    return 0;
}

int compare_parts(const char *left, word left_length, const char *right, word right_length) {
    for (word at = 0; at < left_length && at < right_length; at++)
        if (left[at] != right[at]) return (unsigned char)left[at] - (unsigned char)right[at];
    return (left_length > right_length) - (left_length < right_length);
}

static const struct entry *find(const struct archive *archive, const char *name, word length) {
    struct key key;
    hash_name(name, length, &key);
    for (word low = 0, high = archive->count; low < high;) {
        word middle = (low + high) / 2;
        int order = compare_keys(&archive->entries[middle].key, &key);
        if (order == 0) return &archive->entries[middle];
        if (order < 0) low = middle + 1;
        else high = middle;
    }
    return 0;
}

const char *check_header(const struct archive *archive, word length) {
    if (archive->magic != ARCHIVE_MAGIC) return "it has no index\n";
    if (archive->count >= length / sizeof(struct entry)) return "its index is larger than the drive\n";
    return 0;
}

/* Reads the name at `name`, which must end before `end`. Its earlier parts are checked as the name of its folder. */
static int read_name(struct node *node, const char *name, const char *end) {
    word length = 0;
    for (; name + length < end && name[length]; length++) {
        if (length == MAX_NAME) return 0;
        if (name[length] == '/') node->part_start = length + 1;
    }
    node->name = name;
    node->name_length = length;
    const char *part = name + node->part_start;
    word part_length = length - node->part_start;
    if (name + length == end || part_length == 0 || part_length > MAX_PART || node->part_start == 1) return 0;
    return compare_parts(part, part_length, ".", 1) && compare_parts(part, part_length, "..", 2);
}

/* Makes a node the last of its folder, which must be the node before it or a folder above that. */
static const char *add_to_folder(struct node *nodes, unsigned number) {
    struct node *node = &nodes[number];
    word folder_length = node->part_start ? node->part_start - 1 : 0;
    unsigned parent = number - 1;
    while (nodes[parent].name_length > folder_length) parent = nodes[parent].parent;
    struct node *folder = &nodes[parent];
    if (compare_parts(folder->name, folder->name_length, node->name, folder_length) ||
        (parent && folder->entry->kind != FOLDER))
        return "a name does not follow its folder\n";
    if (folder->last_child) {
        struct node *last = &nodes[folder->last_child];
        word start = node->part_start;
        if (compare_parts(last->name + start, last->name_length - start, node->name + start, node->name_length - start) >= 0)
            return "its names are out of order, or one comes twice\n";
        last->next_sibling = number;
    } else {
        folder->first_child = number;
    }
    folder->last_child = number;
    node->parent = parent;
    return 0;
}

/* Checks that the files lie in order on the drive, from the offset `free` on. */
static const char *check_contents(const char *drive, word length, const struct node *nodes, word count, word free) {
    for (word number = 1; number <= count; number++) {
        const struct entry *entry = nodes[number].entry;
        if (entry->kind == FOLDER) continue;
        if (entry->kind != FILE && entry->kind != EXECUTABLE) return "an entry is neither a file nor a folder\n";
        if (entry->start > length || entry->length > length - entry->start) return "a file lies outside the drive\n";
        if (entry->start < free) return "its files overlap\n";
        if (entry->start % BLOCK) return "a file does not start on a block\n";
        /* A program that maps the file sees the rest of its last block. */
        for (free = entry->start + entry->length; free % BLOCK; free++)
            if (drive[free]) return "there is data past the end of a file\n";
    }
    return 0;
}

const char *check_entries(const struct archive *archive, word length, struct node *nodes) {
    const char *drive = (const char *)archive, *name = (const char *)&archive->entries[archive->count];
    for (word number = 1; number <= archive->count; number++) {
        struct node *node = &nodes[number];
        if (!read_name(node, name, drive + length)) return "a name is invalid\n";
        const char *fault = add_to_folder(nodes, number);
        if (fault) return fault;
        node->entry = find(archive, name, node->name_length);
        if (!node->entry) return "its index does not lead to one of its names\n";
        name += node->name_length + 1;
    }
    return check_contents(drive, length, nodes, archive->count, name - drive);
}
