package network

import "context"

// Deprecated: Use FirewallProblem.
func Obstacle(ctx context.Context) string { return FirewallProblem(ctx) }

// Deprecated: Use NetworkdDirs.
func NetworkdFolders() []string { return NetworkdDirs() }
