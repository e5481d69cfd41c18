/* The indexed archive of `docs/machine.md`. `verifier/src/indexed_archive.rs` is the checker's reader. */
#pragma once
#include "system.h"

/* The bytes "\0PRTARC1". */
#define ARCHIVE_MAGIC 0x3143524154525000ul
enum { BLOCK = 512, MAX_NAME = 4095, MAX_PART = 255 };
enum { FOLDER = 1, FILE, EXECUTABLE, OTHER };

struct key { word words[4]; };
struct entry { struct key key; word kind, start, length, unused; };
struct archive { word magic, count, unused[6]; struct entry entries[]; };

/* A file or a folder of a checked archive. Number 0 is the top folder, so as a link it means none. */
struct node {
    const struct entry *entry;
    const char *name;
    /* The last part of its name is from `part_start` to `name_length`. */
    unsigned part_start, name_length;
    unsigned parent, first_child, last_child, next_sibling;
};

void hash_name(const char *name, word length, struct key *key);
int compare_keys(const struct key *left, const struct key *right);
int compare_parts(const char *left, word left_length, const char *right, word right_length);

/* What is wrong with the header of the archive on a drive of `length` bytes, or 0. */
const char *check_header(const struct archive *archive, word length);
/* What is wrong with the rest, or 0. It fills `nodes`, which are zeros and one more than the entries. */
const char *check_entries(const struct archive *archive, word length, struct node *nodes);
