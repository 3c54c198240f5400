//go:build ruleguard

// Package lint holds the project's own lint rules, which golangci-lint runs through gocritic.
package lint

import "github.com/quasilyte/go-ruleguard/dsl"

// cmpOrOnErrors forbids cmp.Or(a(), b()) on errors. It looks as if b runs only when a
// succeeds, but Go evaluates every argument first.
func cmpOrOnErrors(m dsl.Matcher) {
	m.Match(`cmp.Or($*_)`).
		Where(m["$$"].Type.Implements("error")).
		Report("cmp.Or evaluates all of its arguments, even after an error: write if statements")
}
