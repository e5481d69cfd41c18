"""Counts the words and the pairs of words in a text, and prints the most common."""

import sys

counts: dict[str, int] = {}
with open(sys.argv[1]) as text:
    for line in text:
        before = ""
        for word in line.split():
            for key in (word, before[:2] + " " + word[:2]):
                counts[key] = counts.get(key, 0) + 1
            before = word
print(sorted(counts.items(), key=lambda item: (-item[1], item[0]))[:10])
