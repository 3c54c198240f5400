package cli

import (
	"fmt"
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for _, c := range []struct {
		rest       Rest
		line, want string
	}{
		{NoRest, "a -f --user u", "[a] [] true u"},
		{NoRest, "-fuu a", "[a] [] true u"},
		{NoRest, "--user=u=v -u=w -- -f", "[-f] [] false w"},
		{NoRest, "--force=no -u -f -", "[-] [] false -f"},
		{NoRest, "a b", `unexpected argument "b"`},
		{NoRest, "--user", "--user needs a value: --user U"},
		{NoRest, "-fx", "unknown flag -x"},
		{NoRest, "--force=maybe", `--force: "maybe" is neither yes nor no`},
		{AfterDashes, "-f -- ls -f", "[] [ls -f] true "},
		{AfterArgs, "a -u u ls -f -- x", "[a] [ls -f -- x] false u"},
		{AfterArgs, "a -n 5 -f", "[a] [-n 5 -f] false "},
		{AfterArgs, "-- a -f", "[a] [-f] false "},
		{AfterArgs, "-n a", "unknown flag -n"},
	} {
		var force bool
		var user string
		group := Verb{Verbs: []Verb{{Name: "sub", MaxArgs: 1, Rest: c.rest, Flags: func(f *Flags) {
			f.Bool(&force, "f, force", "")
			f.String(&user, "u, user", "`U`")
		}}}}
		env := &Env{}
		_, args, err := env.parse(&group, strings.Fields("-v sub "+c.line))
		got := fmt.Sprint(args, env.Rest, force, " "+user)
		if err != nil {
			got = err.Error()
		}
		if got != c.want || !env.Verbose {
			t.Errorf("%s: got %q, want %q", c.line, got, c.want)
		}
	}
}
