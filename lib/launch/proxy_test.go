package launch

import (
	"fmt"
	"testing"
)

func TestProxiesOnTheLoopbackAreFound(t *testing.T) {
	urls := append(aptProxies(`Acquire::http::Proxy "http://127.0.0.1:3142";
		// Acquire::http::Proxy "http://127.0.0.1:1";
		Acquire::https { Proxy::deb.example.org "socks5h://me:secret@[::1]"; };`),
		"localhost:3128", "http://proxy.example.org:8", "http://10.0.0.1:9", "")
	want := "[127.0.0.1:3142 [::1]:1080 127.0.0.1:3128 [::1]:3128]"
	if got := fmt.Sprint(loopbackAddresses(urls)); got != want {
		t.Errorf("got %s; want %s", got, want)
	}
}
