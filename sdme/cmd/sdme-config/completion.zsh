#compdef sdme
# Completion of sdme for zsh. The tools say what there is.
_sdme() {
	local line
	local -a whole open
	for line in ${(f)"$(${words[1]} --sdme-complete "${(@)words[2,CURRENT]}" 2>/dev/null)"}; do
		case $line in
		:files) compset -P '--*='; _files ;;
		*:) open+=(${line//:/\\:}) ;;
		*) whole+=("${${line//:/\\:}/$'\t'/:}") ;;
		esac
	done
	_describe sdme whole -- open -S ''
}
if [[ ${funcstack[1]} == _sdme ]]; then _sdme "$@"; else compdef _sdme sdme; fi
