# Counts the words and the pairs of words in a text, and prints the most common.
use strict;

my %counts;
while (my $line = <>) {
    my $before = "";
    for my $word ($line =~ /(\w+)/g) {
        $counts{$_}++ for $word, substr($before, 0, 2) . " " . substr($word, 0, 2);
        $before = $word;
    }
}
my @keys = sort { $counts{$b} <=> $counts{$a} or $a cmp $b } keys %counts;
print "$_ $counts{$_}\n" for @keys[0 .. 9];
