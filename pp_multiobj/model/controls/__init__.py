"""The rules by which devices follow their set points at a linked point."""
