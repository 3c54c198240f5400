package buildfile

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
)

func describe(content string) string {
	f, err := Parse("f", content, map[string]string{"GIVEN": "given"})
	if err != nil {
		return err.Error()
	}
	config := v1.Config{Cmd: []string{"bash"}}
	steps, err := f.Plan(&config)
	if err != nil {
		return err.Error()
	}
	out := f.Base
	for _, s := range steps {
		out += fmt.Sprintf(" %s:%q%q%q%s%v", s.Dir, s.Argv, s.Env, s.Sources, s.Dest, s.Inline)
	}
	settings, _ := json.Marshal(config)
	return out + " " + string(settings)
}

var cases = map[string]string{
	"arg V=13\nfrom debian:${V} as x":                         "debian:13",
	"FROM x\nrun a \\ \n # why\n\n  b":                        `["/bin/sh" "-c" "a   b"]`,
	"FROM x\nRUN [\"a\", \"$b\"]":                             `["a" "$b"]`,
	"FROM x\nRUN [ -e x ]":                                    `"-c" "[ -e x ]"`,
	"FROM x\nRUN <<EOF\na\n# b\nEOF\nRUN c":                   `"a\n# b\n"`,
	"FROM x\nRUN cat <<-'E' >f\n\ta\n\tE":                     `"cat <<-'E' >f\na\nE\n"`,
	"FROM x\nRUN echo \"<<EOF\" $((1<<2))":                    `"echo \"<<EOF\" $((1<<2))"`,
	"FROM x\nENV A=1\nCOPY <<a <<\"b\" /d/\n'$A'\na\n$A\nb":   "[]/d/[{a '1'\n false} {b $A\n true}]",
	"FROM x\nWORKDIR /a\nWORKDIR b\nCOPY [\"c d\", \"e/\"]":   `["c d"]/a/b/e/`,
	"ARG G=1\nFROM x\nARG GIVEN=no G U\nENV A=$G\nRUN x":      `["A=1" "G=1" "GIVEN=given"]`,
	"FROM x\nENV A=1\nENV A=2 B=\"$A 'x'\" C='$A' D=\\$A\\ b": `["A=2","B=1 'x'","C=$A","D=$A b"]`,
	"FROM x\nENV A two words\nENV B=${U:-a b}${A:+c}${U+d}":   `["A=two words","B=a bc"]`,
	"FROM x\nENTRYPOINT [\"e\"]\nEXPOSE 80 53/UDP\nVOLUME /v": "" +
		`{"Entrypoint":["e"],"Volumes":{"/v":{}},"ExposedPorts":{"53/udp":{},"80/tcp":{}}}`,
	"FROM x\nCMD c\nENTRYPOINT [\"e\"]\nLABEL \"a b\"=c": "" +
		`"Cmd":["/bin/sh","-c","c"],"Entrypoint":["e"],"Labels":{"a b":"c"}`,
	"FROM x\n\nADD a b":            "f:3: ADD is not",
	"FROM x\nFROM y":               "f:2: a second FROM",
	"RUN x":                        "f:1: RUN comes before FROM",
	"# nothing":                    "f has no FROM",
	"FROM x\nCOPY --from=y a b":    "f:2: COPY does not take --from",
	"FROM x\nRUN <<EOF\na":         "f:2: no line EOF",
	"FROM x\nENV A=\"b":            "f:2: a closing \" is missing",
	"FROM x\nENV A=${U:?say so}":   "f:2: U: say so",
	"FROM x\nENV A = b":            `f:2: "A" is not KEY=VALUE`,
	"FROM x\nEXPOSE http":          `f:2: "http" is not PORT`,
	"FROM x\nCOPY --chmod=u+x a b": "f:2: --chmod=u+x is not",
}

func TestBuildFiles(t *testing.T) {
	for content, want := range cases {
		if got := describe(content); !strings.Contains(got, want) {
			t.Errorf("%q:\n got %s\nwant %s", content, got, want)
		}
	}
}

// FuzzBuildFiles looks for panics, and for errors that do not say where.
func FuzzBuildFiles(f *testing.F) {
	for content := range cases {
		f.Add(content)
	}
	f.Fuzz(func(t *testing.T, content string) {
		file, err := Parse("f", content, nil)
		if err == nil {
			_, err = file.Plan(&v1.Config{})
		}
		if err != nil && !strings.HasPrefix(err.Error(), "f") {
			t.Error(err)
		}
	})
}
