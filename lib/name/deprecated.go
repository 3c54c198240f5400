package name

// Deprecated: Use InDirectory.
func InFolder(dir string) ([]string, error) { return InDirectory(dir) }
