<?php
// Installs WordPress in the current folder, with a public post, a locked one and a draft.
define('WP_INSTALLING', true);
(new mysqli('localhost', 'root', '', '', 0, $argv[1]))->query('CREATE DATABASE wordpress');
require 'wp-load.php';
require 'wp-admin/includes/upgrade.php';

wp_install('Test', 'marjorie', 'marjorie@example.com', false, '', 'password');
switch_theme('twentytwentyone');
foreach (['comments_notify', 'moderation_notify', 'show_avatars'] as $option) {
	update_option($option, 0);
}
$wp_rewrite->set_permalink_structure('/%postname%/');
delete_option('rewrite_rules');

$post = ['post_status' => 'publish', 'post_author' => 1];
wp_insert_post(['import_id' => 100, 'post_title' => 'Open', 'post_content' => 'open-text'] + $post);
wp_insert_post(['post_title' => 'Locked', 'post_content' => 'locked-text', 'post_password' => 'sesame'] + $post);
wp_insert_post(['import_id' => 200, 'post_title' => 'Draft', 'post_content' => 'draft-text', 'post_status' => 'draft'] + $post);
