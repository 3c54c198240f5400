# Completion of sdme for bash. The tools say what there is.
_sdme() {
	local line=${COMP_LINE:0:COMP_POINT} words word cut candidate
	# Bash would also split at = and :, so the line is split afresh.
	read -ra words <<<"$line"
	[[ $line == *[[:space:]] ]] && words+=('')
	word=${words[-1]}
	cut=${word%"${word##*[=:]}"}
	COMPREPLY=()
	while IFS=$'\t' read -r candidate _; do
		if [[ $candidate == :files ]]; then
			compopt -o filenames
			mapfile -t -O ${#COMPREPLY[@]} COMPREPLY < <(compgen -f -- "${word#"$cut"}")
		else
			COMPREPLY+=("${candidate#"$cut"}")
		fi
	done < <("${words[0]}" --sdme-complete "${words[@]:1}" 2>/dev/null)
	[[ ${COMPREPLY[0]-} == *: ]] && compopt -o nospace
	return 0
}
complete -F _sdme sdme
