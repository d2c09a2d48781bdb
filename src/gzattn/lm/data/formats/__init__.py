"""The formats that documents are stored in. Each is one subclass of `Format` in this folder."""
