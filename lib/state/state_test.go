package state

import (
	"errors"
	"reflect"
	"testing"

	"pgregory.net/rapid"

	"sdme/lib/text"
)

func TestAnyBytesSurvive(t *testing.T) {
	anything := rapid.Map(rapid.SliceOfN(rapid.OneOf(rapid.Byte(), rapid.SampledFrom([]byte("\\x20|,= \n\r#"))), 1, 20),
		func(b []byte) string { return string(b) })
	rapid.Check(t, func(t *rapid.T) {
		one, many := anything.Draw(t, "one"), rapid.SliceOfN(anything, 1, 4).Draw(t, "many")
		f := File{}
		f.Store(String("ONE", &one), Strings("MANY", '|', &many))
		content, err := text.Decode(f.Bytes())
		if err == nil {
			f, err = Parse(content)
		}
		var gotOne string
		var gotMany []string
		if err := errors.Join(err, f.Load(String("ONE", &gotOne), Strings("MANY", '|', &gotMany))); err != nil {
			t.Fatal(err)
		}
		if gotOne != one || !reflect.DeepEqual(gotMany, many) {
			t.Fatalf("got %q %q", gotOne, gotMany)
		}
	})
}

func TestRewrite(t *testing.T) {
	f, err := Parse("# note\n FUTURE = a\\x7cb|c \nENABLED=yes\n")
	if err != nil {
		t.Fatal(err)
	}
	f.Store(Bool("ENABLED", new(bool)), Strings("ENVS", '|', &[]string{"A=1 2", "B=é"}))
	if got, want := string(f.Bytes()), "FORMAT=1\nENVS=A=1 2|B=é\nFUTURE=a\\x7cb|c\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestRefusals(t *testing.T) {
	for _, content := range []string{"words", "=x", "a b=c", "FORMAT=x", "FORMAT=0", "A=1\nA=2"} {
		if _, err := Parse(content); err == nil || errors.Is(err, ErrNewer) {
			t.Errorf("%q: %v", content, err)
		}
	}
	if _, err := Parse("FORMAT=2\n{anything}"); !errors.Is(err, ErrNewer) {
		t.Errorf("a newer format gave %v", err)
	}
}

func FuzzRewriteChangesNothing(f *testing.F) {
	f.Add("# note\nFORMAT=1\n A = b\\x7c|c \nEMPTY=\n")
	f.Fuzz(func(t *testing.T, content string) {
		content, _ = text.Decode([]byte(content))
		first, err := Parse(content)
		if err != nil {
			return
		}
		if second, err := Parse(string(first.Bytes())); err != nil || string(second.Bytes()) != string(first.Bytes()) {
			t.Errorf("%q became %q (%v)", first.Bytes(), second.Bytes(), err)
		}
	})
}
