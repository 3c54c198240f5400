package buildfile

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sys/unix"

	"sdme/lib/testkit"
)

var options = Options{
	Args:     map[string]string{"GIVEN": "given"},
	Platform: v1.Platform{OS: "linux", Architecture: "arm", Variant: "v7"}, Native: v1.Platform{OS: "linux",
		Architecture: "amd64"},
}

// describe plans the last stage of a file, on a base that has a command.
func describe(content string, base Settings) (string, error) {
	f, err := Parse("f", content, options)
	if err != nil {
		return "", err
	}
	from, err := f.From(f.Target)
	if err != nil {
		return "", err
	}
	base.Cmd = []string{"bash"}
	steps, settings, err := f.Plan(f.Target, base)
	out := from.Name + " " + from.Platform
	for _, s := range steps {
		if out += " " + s.Dir + ":"; s.Run != nil {
			out += fmt.Sprintf("%q%q%v", s.Run.Argv, s.Run.Env, s.Run.Mounts)
		} else if s.Copy != nil {
			out += fmt.Sprintf("%s%q%s%v", s.Copy.From, s.Copy.Sources, s.Copy.Dest, s.Copy.Inline)
		}
	}
	config, _ := json.Marshal(settings.Config)
	return out + " " + string(config), err
}

var cases = map[string]string{
	"arg V=13\nfrom debian:${V} as x":                         "debian:13",
	"ARG V=1.2.3\nFROM --platform=$BUILDPLATFORM x:${V%%.*}":  "x:1 linux/amd64",
	"FROM x\nARG TARGETARCH TARGETVARIANT\nRUN x":             `["TARGETARCH=arm" "TARGETVARIANT=v7"]`,
	"FROM x\nrun a \\ \n # why\n\n  b":                        `["/bin/sh" "-c" "a   b"]`,
	"# escape=`\nFROM x\nRUN a `\nb":                          `"a b"`,
	"FROM x\nRUN [\"a\", \"$b\"]":                             `["a" "$b"]`,
	"FROM x\nRUN [ -e x ]":                                    `"-c" "[ -e x ]"`,
	"FROM x\nSHELL [\"bash\", \"-ec\"]\nRUN a":                `["bash" "-ec" "a"]`,
	"FROM x\nRUN <<EOF\na\n# b\nEOF\nRUN c":                   `"a\n# b\n"`,
	"FROM x\nRUN cat << EOF\na\nEOF":                          `"cat << EOF\na\nEOF"`,
	"FROM x\nRUN << EOF\na\nEOF":                              `"-c" "a\n"`,
	"FROM x\nRUN echo \"<<EOF\" $((1<<2))":                    `"echo \"<<EOF\" $((1<<2))"`,
	"FROM x\nWORKDIR /a\nRUN --mount=type=cache,target=c x":   "{cache /a/c   /a/c",
	"FROM x\nRUN --mount=type=secret,id=key x":                "{secret key   /run/secrets/key",
	"FROM x\nENV A=1\nCOPY <<a <<\"b\" /d/\n'$A'\na\n$A\nb":   "[]/d/[{a '1'\n} {b $A\n}]",
	"FROM x\nWORKDIR /a\nWORKDIR b\nCOPY [\"c d\", \"e/\"]":   `["c d"]/a/b/e/`,
	"FROM x AS a\nFROM y\nCOPY --from=a --link b .":           `a["b"]/`,
	"ARG G=1\nFROM x\nARG GIVEN=no G U\nENV A=$G\nRUN x":      `["G=1" "GIVEN=given" "A=1"]`,
	"FROM x\nENV A=1\nENV A=2 B=\"$A 'x'\" C='$A' D=\\$A\\ b": `["A=2","B=1 'x'","C=$A","D=$A b"]`,
	"FROM x\nENV A two words\nENV a.b=${U:-ab}${A:+c}${U+d}":  `["A=two words","a.b=abc"]`,
	"FROM x\nENTRYPOINT [\"e\"]\nEXPOSE 1-2 9:53/UDP":         `{"1/tcp":{},"2/tcp":{},"53/udp":{}}`,
	"FROM x\nCMD c\nENTRYPOINT [\"e\"]":                       `"Cmd":["/bin/sh","-c","c"],"Entrypoint":["e"]`,
	"FROM x\nONBUILD RUN a\nSTOPSIGNAL 3":                     `"OnBuild":["RUN a"],"StopSignal":"3"`,

	"FROM x\n\nCOYP a b":                "f:3: unknown instruction: COYP (did you mean COPY?)",
	"FROM\u00a0x":                       "a no-break space (U+00A0)",
	"RUN x":                             "f:1: RUN comes before FROM",
	"# nothing":                         "f has no FROM",
	"ARG B\nFROM $B":                    "f:2: $B is empty",
	"FROM x\nRUN <<EOF\na":              "f:2: unterminated heredoc",
	"FROM x\nENV A=${U:?why}":           "U: why",
	"FROM x\nEXPOSE http":               `f:2: "http" is not PORT`,
	"FROM x\nCOPY --chmod=q a b":        "f:2: --chmod=q is not",
	"FROM x\nRUN --security=insecure a": "f:2: a step gets neither privileges",
}

func TestBuildFiles(t *testing.T) {
	for content, want := range cases {
		got, err := describe(content, Settings{})
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q:\n got %s\nwant %s", content, got, want)
		}
	}
}

func TestAnUnreadBaseMaySetAnyVariable(t *testing.T) {
	_, err := describe("FROM x\nEXPOSE $PORT\nSTOPSIGNAL $S\nVOLUME $V\nCOPY --chmod=$M a $D\nENV A=${B:?}",
		Settings{Unknown: true})
	testkit.Must(t, err)
}

func TestSymbolicModes(t *testing.T) {
	change, err := (&Copy{Chmod: "u=rwX,go=rX,g+s"}).ChangeMode()
	testkit.Must(t, err)
	testkit.Equal(t, fmt.Sprintf("%o %o", change(unix.S_IFREG|0o600), change(unix.S_IFDIR|0o600)), "102644 42755")
}

// FuzzBuildFiles looks for panics, and for errors that do not say where.
func FuzzBuildFiles(f *testing.F) {
	for content := range cases {
		f.Add(content)
	}
	f.Fuzz(func(t *testing.T, content string) {
		if _, err := describe(content, Settings{}); err != nil && !strings.HasPrefix(err.Error(), "f") {
			t.Error(err)
		}
	})
}

func TestAHeredocEndsInSpiteOfStraySpaces(t *testing.T) {
	f, err := Parse("f", "FROM a\nRUN <<EOF \necho one \nEOF \t\nRUN <<EOF\necho two\nEOF\n", Options{})
	testkit.Must(t, err)
	testkit.Equal(t, len(f.Stages[0].nodes), 2)
	testkit.Equal(t, f.Stages[0].nodes[0].Heredocs[0].Content, "echo one \n")
}
