package guess

import (
	"os"
	"os/exec"
	"slices"
	"strings"
)

// Flags looks for Docker's flags in the command line of one of our verbs other than run. failed says
// that the line could not be parsed.
func Flags(words []string, failed bool) Advice {
	verb := words[0]
	creates, enters := verb == "new" || verb == "create" || verb == "try", verb == "exec" || verb == "join"
	if verb == "kube" && len(words) > 1 && (words[1] == "play" || words[1] == "down") {
		action := map[string]string{"play": "apply", "down": "delete"}[words[1]]
		return Advice{"kube has no command " + words[1], use(append([]string{"kube", action, "-f"}, words[2:]...)...),
			true}
	} else if !creates && !enters && verb != "set" {
		return Advice{}
	}
	var advice Advice
	corrected, args := []string{verb}, 0
	for rest := words[1:]; len(rest) > 0; rest = rest[1:] {
		word, next := rest[0], append(slices.Clone(rest), "")[1]
		if !strings.HasPrefix(word, "-") && !takesValue(corrected[len(corrected)-1], verb) {
			args++
		}
		if word == "--" || verb == "try" && args > 0 || enters && args > 1 { // the rest is a command
			corrected = append(corrected, rest...)
			break
		}
		switch {
		case (word == "-v" || word == "--volume") && strings.Contains(next, ":") && !enters:
			word, advice.Problem, advice.Certain = "-b", "only in run does "+word+" mount a path", true
		case word == "-u" && isUser(next) && verb != "set" && verb != "create":
			word, advice.Problem = "--user", "only in run does -u choose the user"
			advice.Certain = advice.Certain || enters || verb == "try"
		case (word == "-it" || word == "-ti") && verb != "exec" && failed:
			advice.Problem = verb + " gives a terminal by itself, and its -t is a timeout"
			continue
		case word == "-m" && failed && !enters:
			word, advice.Problem = "--memory", "only in run is -m the memory limit"
		case word == "--cap-add" || word == "--cap-drop":
			advice.Problem = "only run has " + word
			word = map[string]string{"--cap-add": "--capability", "--cap-drop": "--drop-capability"}[word]
		}
		corrected = append(corrected, word)
	}
	if advice.Problem != "" {
		advice.Hint = use(corrected...)
	}
	return advice
}

// takesValue reports whether a word is a flag that the next word belongs to.
func takesValue(word, verb string) bool {
	const switches = " -y -n -k -i -d -u -v -it -ti --yes --no --keep --rm --sandbox --userns --hardened --strict " +
		"--tty --no-tty " +
		"--start --oci --host-network --ssh-agent --verbose --private-network --nested --read-only --no-new-privileges "
	return strings.HasPrefix(word, "-") && !strings.Contains(word, "=") && !strings.Contains(switches, " "+word+" ") &&
		(word != "-t" || verb != "exec")
}

// isUser reports whether a word is UID, USER:GROUP, or a user of the host who is not also a command.
func isUser(word string) bool {
	if word == "" || strings.HasPrefix(word, "-") {
		return false
	} else if strings.Contains(word, ":") || strings.Trim(word, "0123456789") == "" {
		return true
	}
	passwd, _ := os.ReadFile("/etc/passwd") // without it, no word is a user
	_, err := exec.LookPath(word)
	return err != nil && (strings.Contains("\n"+string(passwd), "\n"+word+":") || word == os.Getenv("SUDO_USER"))
}
