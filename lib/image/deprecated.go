package image

// Deprecated: Use Dirs.
func (c *Cache) Folders() []string { return c.Dirs() }
