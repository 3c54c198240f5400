package tree

// Deprecated: Use StartWriteback.
func (w *Writer) Hurry() { w.StartWriteback() }
