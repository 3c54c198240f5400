package network

import (
	"context"
	"os/exec"
	"strings"
	"time"
)

// FirewallProblem names the firewall that will drop containers' traffic, and says what to do about it.
// It is empty if there is none.
func FirewallProblem(ctx context.Context) string {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	// Rules that cannot be listed are assumed not to exist.
	nft, _ := exec.CommandContext(ctx, "nft", "--terse", "list", "ruleset").Output()
	iptables, _ := exec.CommandContext(ctx, "iptables", "-S").Output()
	return problem(string(nft) + string(iptables))
}

func problem(rules string) string {
	var dropsForwarding, dropsInput bool
	for line := range strings.Lines(rules) {
		drops := strings.Contains(line, "policy drop") ||
			strings.HasPrefix(line, "-P ") && strings.Contains(line, "DROP")
		dropsForwarding = dropsForwarding || drops && strings.Contains(strings.ToLower(line), " forward ")
		dropsInput = dropsInput || drops && strings.Contains(strings.ToLower(line), " input ")
	}
	switch {
	case strings.Contains(rules, "ve-+") || strings.Contains(rules, "ve-*"):
		return "" // the administrator has written rules for these interfaces
	case strings.Contains(rules, " firewalld "):
		return "firewalld drops containers' traffic; allow it with: firewall-cmd --zone=trusted " +
			"--add-interface=ve-+ --add-interface=vz-+ (and again with --permanent)"
	case strings.Contains(rules, "ufw-before-") && (dropsForwarding || dropsInput):
		return "ufw drops containers' traffic; allow it with: for l in ve-+ vz-+; do ufw allow in on $l; ufw route " +
			"allow in on $l; ufw route allow out on $l; done"
	case strings.Contains(rules, "DOCKER-USER") && dropsForwarding:
		return "Docker's FORWARD policy drops containers' traffic; allow it with: for l in ve-+ vz-+; do iptables " +
			"-I DOCKER-USER -i $l -j ACCEPT; iptables -I DOCKER-USER -o $l -j ACCEPT; done"
	case dropsForwarding || dropsInput:
		return "the host's firewall has a drop policy; let it accept DHCP from, and forwarding for, the " +
			"interfaces ve-* and vz-*"
	}
	return ""
}
