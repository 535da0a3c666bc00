"""N-gram language models: the trie, its estimation from text, and ARPA and KenLM files."""
