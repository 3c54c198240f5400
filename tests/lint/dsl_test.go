// Package lint holds the project's own lint rules, in rules.go.
package lint

// The linter resolves the rules' import from this module's dependencies.
import _ "github.com/quasilyte/go-ruleguard/dsl"
