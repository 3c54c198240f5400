# Completion of sdme for fish. The tools say what there is.
function __sdme_complete
    set -l words (commandline -opc)
    set -l word (commandline -ct)
    set -l program $words[1]
    set -e words[1]
    for line in ($program --sdme-complete $words "$word" 2>/dev/null)
        if test $line = :files
            __fish_complete_path "$word"
        else
            echo $line
        end
    end
end
complete -c sdme -f -a '(__sdme_complete)'
