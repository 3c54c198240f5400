package guess

import (
	"strings"
	"testing"

	"sdme/lib/testkit"
	"sdme/lib/toolset"
)

// Each line is written for Docker, podman, machinectl or Incus, and is followed by how its hint ends.
const guesses = `
ls | sdme ps
list --all | sdme ps
container ls -a | sdme ps
container rm -f web | sdme rm -f web
container kill web | sdme stop --kill web
images | sdme fs ls
image ls | sdme fs ls
list-images | sdme fs ls
pull nginx:1.27 | sdme fs import nginx:1.27
image pull --platform linux/arm64 alpine | sdme fs import --platform linux/arm64 alpine
build -t team/web:1 . | sdme fs build web .
build -f ci/file --build-arg A=1 --tag=w --no-cache src | sdme fs build w src --file ci/file --build-arg A=1 --no-cache
buildx build -t web --target prod . | sdme fs build web . --target prod
rmi nginx redis | sdme fs rm nginx redis
image rm nginx | sdme fs rm nginx
kill -s KILL web | sdme stop --kill web
attach web | sdme logs -f web
push example.org/team/web:1 | sdme fs push fs:web example.org/team/web:1
commit -m done web team/saved:1 | sdme fs commit web saved
export -o web.tar web | sdme fs export web web.tar
save nginx | sdme fs export nginx nginx.tar
load -i nginx.tar | sdme fs import nginx.tar
import root.tar debian:mine | sdme fs import debian root.tar
top web | sdme exec web ps -ef
port web | sdme inspect web
update --memory 1g web | sdme set --memory 1g web
system prune -af | sdme prune
volume prune | sdme prune --volumes
volume create data | sdme run -v data:/data IMAGE
network create back | sdme run --network back IMAGE
compose up -d | sdme kube apply -f FILE
info | sdme doctor
login example.org | sdme config set docker_token TOKEN
pause web | systemctl freeze sdme@web
play kube pod.yaml | sdme kube apply -f pod.yaml
kube play pod.yaml | sdme kube apply -f pod.yaml
generate kube web | sdme kube generate web
shell | sdme new --rm
shell root@dev /bin/ls | sdme join dev --user root /bin/ls
login dev | sdme join dev
poweroff dev | sdme stop dev
terminate dev | sdme stop --term dev
reboot dev | sdme restart dev
clone dev copy | sdme fork dev copy
copy-to dev ./a /etc/a | sdme cp ./a dev:/etc/a
copy-from dev /etc/a ./a | sdme cp dev:/etc/a ./a
bind dev /srv /mnt | sdme set dev -b /srv:/mnt
import-tar root.tar debian | sdme fs import debian root.tar
launch images:debian/12 dev | sdme create dev -r debian --started
delete dev --force | sdme rm dev --force
file push a dev/etc/ | sdme cp a dev:/etc/
file pull dev/etc/a . | sdme cp dev:/etc/a .
move old new | sdme rename old new
info dev | sdme inspect dev
exec -u root web id | sdme exec --user root web id
exec -it web -u 33:33 id -u root | sdme exec -it web --user 33:33 id -u root
new -u root | sdme new --user root
try -y -u root make -v a:b | sdme try -y --user root make -v a:b
new dev -v /srv:/data:ro | sdme new dev -b /srv:/data:ro
create --volume a$b:/data --cap-add NET_ADMIN | sdme create -b 'a$b:/data' --capability NET_ADMIN
new -it --rm | sdme new --rm
`

func TestWrongGuessesGetOurCommand(t *testing.T) {
	ours := func(verb string) bool { return toolset.Package(verb) != "" }
	for line := range strings.SplitSeq(strings.TrimSpace(guesses), "\n") {
		typed, want, _ := strings.Cut(line, " | ")
		words := strings.Fields(typed)
		got := Verb(words, ours)
		if ours(words[0]) {
			got = Flags(words, true).Hint
		}
		if !strings.HasSuffix(got, ": "+want) {
			t.Errorf("%s: got %q, want %q", typed, got, want)
		}
	}
}

func TestOurOwnSpellingsAreLeftAlone(t *testing.T) {
	for _, typed := range []string{
		"new -u dev", "new -v dev", "new -u -- id -u root", "try -u ls", "try id -u root", "exec web id -u root",
		"run -u root -v a:/b alpine", "create -u root", "exec web --user root grep -v a:b",
		"try --allow a:1 grep -v a:b",
	} {
		testkit.Equal(t, typed+Flags(strings.Fields(typed), false).Hint, typed)
	}
}

func TestSudoGoesBeforeEachCommand(t *testing.T) {
	for hint, want := range map[string]string{
		"first use: sdme a; then use: sdme b": "first use: sudo sdme a; then use: sudo sdme b",
		"sdme fs gc":                          "sudo sdme fs gc",
		"see: sdme new --help":                "see: sdme new --help",
		"usage: sdme cp SRC DST":              "usage: sdme cp SRC DST",
		"undo it with: sudo sdme undo":        "undo it with: sudo sdme undo",
	} {
		testkit.Equal(t, addSudo(hint), want)
	}
}
